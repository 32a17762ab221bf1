import dataclasses
import re

import pytest
import yaml

from crowdmpc.agents import make_agent, make_controller
from crowdmpc.agents.onboard.settings import RobotSettings
from crowdmpc.agents.shipped import PRETRAINED
from crowdmpc.envs import CrowdEnv
from support import ROOT

ADAPTIVE = str(PRETRAINED / "Map-v0.adaptive.safetensors")


def test_the_example_file_has_every_parameter_at_its_default():
    text = (ROOT / "examples" / "ros_parameters.yaml").read_text()
    assert RobotSettings(**yaml.safe_load(text)["/**"]["ros__parameters"]) == RobotSettings()
    named = set(re.findall(r"^    (?:# )?(\w+):", text, re.M))
    assert named == {each.name for each in dataclasses.fields(RobotSettings)}


@pytest.mark.parametrize(
    ("parameters", "complaint"),
    [
        ({"max_sped": 0.2}, "unknown parameter 'max_sped'"),
        ({"mode": "shield"}, "unknown mode"),
        ({"max_speed": float("nan")}, "max_speed must be finite"),
        ({"dt": 0}, "dt"),
        ({"use_map": "no"}, "use_map must be true or false"),
        ({"scan_topics": "scan"}, "scan_topics must be a list"),
        ({"laser_poses.front": [0.1, 0.0]}, "laser_poses.front must have shape"),
        ({"delay": 0.15}, "whole number of periods"),
        ({"dt": 0.5}, "timeout and clock_timeout must be longer"),
        ({"calibration": ADAPTIVE}, "the calibration is for dt: 0.25"),
    ],
)
def test_a_wrong_parameter_is_refused_by_name(parameters, complaint):
    with pytest.raises(ValueError, match=complaint):
        RobotSettings.of(parameters)


def test_the_limits_and_the_delay_reach_the_controller():
    settings = RobotSettings(dt=0.25, delay=0.5, max_acceleration=0.8, use_people=False)
    controller = settings.controller(None)
    decision = controller.step([0, 0, 0, 0, 0], {}, goal=[5, 0])
    assert (decision.delay, decision.fallback) == (2, "stop")
    assert 0 < decision.command[0] < 0.201 and settings.stopping_time == 1.75
    assert settings.promise(controller).startswith("None: with no tracker")


def test_a_calibration_from_another_place_is_used_as_it_is():
    settings = RobotSettings(dt=0.25, calibration=ADAPTIVE)
    controller = settings.controller(None)
    assert controller.calibration is settings.calibrated
    assert "long-run rate of 0.1" in controller.promise


def test_a_certificate_for_an_envs_exact_robot_does_not_set_the_errors_of_a_real_one(tmp_path):
    scenario = RobotSettings(dt=0.25).scenario(None)
    options = {"risk": 0.3, "predictor": "constant-velocity", "workers": 1}
    agent = make_agent("conformal-mpc", CrowdEnv(scenario), fallback="stop", **options)
    agent.calibration.save(path := str(tmp_path / "certified.safetensors"))
    with pytest.warns(UserWarning, match="certificate is for another"):
        config = RobotSettings(dt=0.25, calibration=path).controller(None).config
    assert (config.tracking_error, config.max_pedestrian_speed) == (0.04, None)


def test_a_certificate_holds_only_for_its_robot(tmp_path):
    env = RobotSettings(dt=0.25).scenario(None)
    made = make_controller(env, fallback="stop", risk=0.3, predictor="constant-velocity", workers=1)
    made.calibration.save(path := str(tmp_path / "certified.safetensors"))
    assert RobotSettings(dt=0.25, calibration=path).controller(None).promise == made.promise
    assert made.promise.startswith("With confidence")
    with pytest.warns(UserWarning, match="certificate is for another"):
        other = RobotSettings(dt=0.25, calibration=path, max_turn_rate=1.0).controller(None)
    assert other.promise.startswith("Approximate")
