"""Ctrl-C reaches the caller, wherever in a step it comes."""

import inspect
import itertools
import os
import signal
import sys
import threading
from typing import NamedTuple

import numpy as np
import pytest

from crowdmpc.agents import evaluate, make_agent
from crowdmpc.agents.mpc.solvers.sqp import SqpSolver
from crowdmpc.common.jit import kernel
from support import make


def test_an_interrupt_that_a_solver_swallows_reaches_the_caller():
    class Swallowing(SqpSolver):
        def solve(self, program):
            try:
                signal.raise_signal(signal.SIGINT)
            except KeyboardInterrupt as interrupt:
                raise SystemError("returned a result with an exception set") from interrupt

    env = make("Mission-v0")
    agent, handler = make_agent("conformal-mpc", env, solver=Swallowing()), signal.getsignal(2)
    for attempt in (lambda: agent.act(env.reset(seed=0)[0]), lambda: evaluate(agent, env, 1)):
        with pytest.raises(KeyboardInterrupt):
            attempt()
    assert signal.getsignal(signal.SIGINT) is handler


def interrupted_at_call(number, work):
    """Whether Ctrl-C came, as the `number`-th Python function began. Numba calls some too."""
    calls = itertools.count()

    def press(frame, event, argument):
        # Python loses an exception in a generator that it is discarding, whatever we do.
        is_generator = frame.f_code.co_flags & inspect.CO_GENERATOR
        if event == "call" and not is_generator and next(calls) == number:
            signal.raise_signal(signal.SIGINT)

    try:
        sys.setprofile(press)
        work()
    except KeyboardInterrupt:
        return True
    finally:
        sys.setprofile(None)
    assert next(calls) <= number, "the interrupt was lost"
    return False


@pytest.mark.parametrize("name", ["CircleCrossing-v0", "Doorway-v0"])
def test_an_interrupt_in_any_function_of_a_step_reaches_the_caller(name):
    env, handler = make(name), signal.getsignal(signal.SIGINT)
    agent, observation = make_agent("conformal-mpc", env), env.reset(seed=0)[0]
    agent.act(observation)
    number = 0
    while interrupted_at_call(number, lambda: agent.act(observation)):
        assert signal.getsignal(signal.SIGINT) is handler
        number += 1
    assert number > 100


def test_an_interrupt_inside_ipopt_reaches_the_caller():
    env = make("Mission-v0")
    agent = make_agent("conformal-mpc", env, solver="do-mpc")
    evaluate(agent, env, 1)
    for delay in np.linspace(0.002, 0.03, 15):
        with pytest.raises(KeyboardInterrupt):
            threading.Timer(delay, os.kill, (os.getpid(), signal.SIGINT)).start()
            evaluate(agent, env, 100)


def test_a_kernel_that_an_interrupt_could_crash_is_refused():
    class Pair(NamedTuple):
        first: float
        second: float

    def pair() -> Pair:
        return Pair(1.0, 2.0)

    with pytest.raises(TypeError, match="must not return a named tuple"):
        kernel(pair)
