"""What comes before the controller: a tracker's reports, lasers' scans, and a base that lags.

The result is one `Measurement` for each step, so that planning needs to know nothing of ids, time
stamps or drivers.

    sensors.py       makes the measurement from the other files' parts; read this file first
    measurement.py   what the planner is told
    tracker.py       the people's tracks, with one position for each control period
    identities.py    which track a measured position continues
    actuators.py     a base that ramps, lags or has a deadband
    shelter.py       how long the mapped walls keep people from the robot
"""

from crowdmpc.agents.sensing.actuators import ActuatorModel, OrdinaryBase, Overshoot, are_at_rest
from crowdmpc.agents.sensing.measurement import Measurement, checked_scans
from crowdmpc.agents.sensing.sensors import Sensors
from crowdmpc.agents.sensing.shelter import Shelter
from crowdmpc.agents.sensing.tracker import People, Tracker

__all__ = [
    "ActuatorModel",
    "Measurement",
    "OrdinaryBase",
    "Overshoot",
    "People",
    "Sensors",
    "Shelter",
    "Tracker",
    "are_at_rest",
    "checked_scans",
]
