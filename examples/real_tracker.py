"""The controller behind an imperfect tracker, on a robot whose commands take effect late."""

import numpy as np

from crowdmpc.agents import calibrate, load_predictor
from crowdmpc.agents.mpc import Controller, task_of
from crowdmpc.envs import make_scenario

# Calibrate on a crowd that is seen as badly as yours.
scenario = make_scenario("SquareCrossing-v0", sensor_noise=0.02, missed_detections=0.1)
predictor, dt = load_predictor("general", dt=scenario.dt), scenario.dt
calibration = calibrate(predictor, scenario, calibrator="scaled", episodes=200)
controller = Controller(task_of(scenario, horizon=12), predictor, calibration, delay_seconds=0.25)

random = np.random.default_rng(0)
RADII = {"adult": 0.3, "with a pram": 0.6}


def tracker(seconds: float) -> dict[str, np.ndarray]:
    """Two people, who are measured to 2 cm and missed one time in ten."""
    places = {"adult": (6.0 - 0.7 * seconds, 0.1), "with a pram": (4.0, 4.0 - 0.8 * seconds)}
    return {name: random.normal(at, 0.02) for name, at in places.items() if random.random() > 0.1}


state, goal = np.zeros(2), np.array([6.0, 0.0])
acting = np.zeros(2)  # the velocity that was sent a period ago
for step in range(100):
    now = step * dt
    measured_at = now - random.uniform(0.05, 0.2)
    people = tracker(measured_at)

    decision = controller.step(state, people, goal, RADII, now=now, measured_at=measured_at)
    print(f"{now:5.2f} s", decision.command.round(2), decision.status, decision.reason or "")

    state, acting = state + dt * acting, decision.command
    if decision.arrived:
        print("arrived")
        break
