"""Time one solve of our SQP beside compiled fatrop and do-mpc's IPOPT, on the same programs.

    python benchmarks/solvers.py

The programs are those of three noisy trips. fatrop comes with CasADi, and needs a C compiler. It is
run with several limits on its iterations, since each limit trades its gain against its time.
"""

import contextlib
import tempfile
import time

import casadi as ca
import gymnasium as gym
import numpy as np

from crowdmpc.agents import evaluate, make_agent
from crowdmpc.agents.mpc.model import Program, Solver
from crowdmpc.agents.mpc.solvers.reference import DoMpcSolver
from crowdmpc.agents.mpc.solvers.shooting import Derivatives, Shooting
from crowdmpc.agents.mpc.solvers.sqp import SqpSolver
from crowdmpc.common.arrays import FloatArray
from crowdmpc.common.symbolic import InPlace
from crowdmpc.scripts.report.tables import print_cells

NOISY = {"robot": "differential", "max_acceleration": 1.5, "sensor_noise": 0.05}
TRIPS, REPEATS = 3, 3
FATROP_ITERATIONS = (2, 3, 4, 6, 10)
FATROP_OPTIONS = {"print_level": 0, "tol": 1e-2, "mu_init": 1e-2}


class RecordingSolver(SqpSolver):
    """Our solver, which also keeps the programs that it is given."""

    def __init__(self) -> None:
        super().__init__()
        self.programs: list[Program] = []

    def solve(self, program: Program) -> FloatArray:
        self.programs.append(program)
        return super().solve(program)


def multiple_shooting(program: Program) -> tuple[dict, list[bool]]:
    """Return programs like this one in the order of stages that fatrop needs.

    The second result says which of the constraints are equalities. The others must be ≥ 0.
    """
    model = program.model
    x, u, stage = model.symbols()
    successor, stage_cost, limits, terminal_cost, _ = model.stage()
    margins = [model.problem.margin] * model.own_limits + [0.0] * model.slots
    step = ca.Function(
        "step", [x, u, stage], [successor, stage_cost, limits - ca.DM(margins), terminal_cost]
    )
    slots, backup_limits = model.backup_limits()
    backup = ca.Function("backup", [x, u, slots], [backup_limits])

    start = ca.SX.sym("start", x.numel())
    parameters = ca.SX.sym("parameters", *program.parameters.shape[::-1])
    variables = [ca.SX.sym("x", x.numel())]
    cost, constraints, is_equality = 0, [], []
    for index, given in enumerate(ca.horzsplit(parameters)):
        state, control = variables[-1], ca.SX.sym("u", u.numel())
        variables += [control, ca.SX.sym("x", x.numel())]
        successor, stage_cost, limits, terminal_cost = step(state, control, given)
        cost += stage_cost
        equalities = variables[-1] - successor
        if index == 0:
            equalities = ca.vertcat(equalities, state - start)
            limits = ca.vertcat(limits, backup(state, control, slots))
        constraints += [equalities, limits]
        is_equality += [True] * equalities.numel() + [False] * limits.numel()
    problem = {
        "x": ca.vertcat(*variables),
        "p": ca.vertcat(start, ca.vec(parameters), slots),
        "f": cost + terminal_cost,
        "g": ca.vertcat(*constraints),
    }
    return problem, is_equality


def compiled_fatrops(program: Program) -> dict[int, "FatropSolver"]:
    """Return a solver for each of `FATROP_ITERATIONS`. They share one compiled library."""
    problem, is_equality = multiple_shooting(program)
    options = {
        "structure_detection": "auto",
        "equality": is_equality,
        "print_time": False,
        "calc_lam_p": False,
    }
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        source = ca.nlpsol("fatrop", "fatrop", problem, options).generate_dependencies("nlp.c")
        compiler = {"flags": ["-O1", "-march=native"], "cleanup": False}
        library = ca.Importer(source, "shell", compiler)
        solvers = {}
        for iterations in FATROP_ITERATIONS:
            own = options | {"fatrop": FATROP_OPTIONS | {"max_iter": iterations}}
            solvers[iterations] = FatropSolver(
                ca.nlpsol("fatrop", "fatrop", library, own), is_equality
            )
    return solvers


class FatropSolver:
    """Hands programs to fatrop through CasADi's buffers, which spares all conversions."""

    def __init__(self, solver: ca.Function, is_equality: list[bool]) -> None:
        self._solver = InPlace(solver)
        self._given = {
            name: array.reshape(-1)
            for name, array in zip(solver.name_in(), self._solver.inputs, strict=True)
        }
        self._given["lbx"][:], self._given["ubx"][:] = -np.inf, np.inf
        self._given["ubg"][:] = np.where(is_equality, 0.0, np.inf)

    def solve(self, program: Program) -> FloatArray:
        given, n = self._given, len(program.state)

        def by_stage(variables: FloatArray) -> FloatArray:
            return variables[:-n].reshape(len(program.low), -1)

        by_stage(given["x0"])[:] = np.hstack([program.guess_states[:-1], program.guess_inputs])
        given["x0"][-n:] = program.guess_states[-1]
        by_stage(given["lbx"])[:, n:], by_stage(given["ubx"])[:, n:] = program.low, program.high
        first_slot = n + program.parameters.size
        given["p"][:n], given["p"][n:first_slot] = program.state, program.parameters.ravel()
        given["p"][first_slot:] = 0.0 if program.backup is None else program.backup.ravel()
        self._solver.run()
        return by_stage(self._solver.outputs[0].reshape(-1))[:, n:].copy()


def recorded_programs(seed: int) -> list[Program]:
    """Return the programs of the trips from a seed on."""
    env = gym.make("CrowdMPC/DenseCrowd-v0", **NOISY)
    recorder = RecordingSolver()
    evaluate(make_agent("conformal-mpc", env, solver=recorder), env, TRIPS, seed)
    return recorder.programs


def compare(solvers: dict[str, Solver], programs: list[Program]) -> None:
    """Print each solver's mean time, and by how much its inputs cost less than the guess's."""
    first = programs[0]
    judge = Shooting(Derivatives(first.model), len(first.low), first.delay, is_real_time=False)
    seconds = np.full((len(solvers), len(programs)), np.inf)
    gains = np.zeros_like(seconds)
    for column, program in enumerate(programs):
        judge.load(program)
        cost_before, _, violation_before = judge.evaluate(program.guess_inputs)
        for row, solver in enumerate(solvers.values()):
            for _ in range(REPEATS):
                began = time.perf_counter()
                inputs = solver.solve(program)
                seconds[row, column] = min(seconds[row, column], time.perf_counter() - began)
            # The controller keeps the guess if the solution costs more, or breaks a limit.
            cost, _, violation = judge.evaluate(inputs)
            if cost < cost_before and violation <= violation_before + first.model.problem.margin:
                gains[row, column] = cost_before - cost
    table = [["solver", "mean solve (ms)", "ratio", "median fall of the cost", "mean fall"]]
    for name, times, falls in zip(solvers, seconds.mean(axis=1), gains, strict=True):
        figures = 1e3 * times, times / seconds[0].mean(), np.median(falls), falls.mean()
        table.append([name, *(f"{figure:.3f}" for figure in figures)])
    print_cells(f"{len(programs)} programs", table)


if __name__ == "__main__":
    programs = recorded_programs(seed=0)
    solvers: dict[str, Solver] = {"our SQP": SqpSolver()}
    for iterations, solver in compiled_fatrops(programs[0]).items():
        solvers[f"compiled fatrop, {iterations} iterations"] = solver
    compare(solvers | {"do-mpc's IPOPT": DoMpcSolver()}, programs)
