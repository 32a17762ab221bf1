"""The robots, one class each. Their dynamics are written once, for the simulator and the MPC."""

from crowdmpc.envs.robots.bicycle import Bicycle
from crowdmpc.envs.robots.differential import Differential
from crowdmpc.envs.robots.holonomic import Holonomic
from crowdmpc.envs.robots.robot import Robot
from crowdmpc.envs.robots.unicycle import Unicycle

ROBOTS: dict[str, type[Robot]] = {
    robot.kind: robot for robot in (Bicycle, Holonomic, Unicycle, Differential)
}
