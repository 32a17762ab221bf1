"""From ROS's messages to readings, and from reports to messages."""

import math
from typing import Any

import numpy as np
from builtin_interfaces.msg import Time
from diagnostic_msgs.msg import DiagnosticArray, DiagnosticStatus, KeyValue
from geometry_msgs.msg import Point, PoseStamped, Quaternion, Twist, TwistStamped
from geometry_msgs.msg import Pose as PoseMessage
from nav_msgs.msg import Path
from std_msgs.msg import Header
from visualization_msgs.msg import Marker, MarkerArray

from crowdmpc.agents.navigation import LaserScan
from crowdmpc.agents.onboard import readings
from crowdmpc.agents.onboard.supervisor import Report

_SOLIDS = (Marker.CUBE, Marker.SPHERE, Marker.CYLINDER)
_LISTS = (Marker.CUBE_LIST, Marker.SPHERE_LIST, Marker.POINTS)
_DRAWN = (Marker.LINE_STRIP, Marker.LINE_LIST, Marker.TRIANGLE_LIST, *_LISTS)
_LEVELS = {
    "braking": DiagnosticStatus.ERROR,
    **dict.fromkeys(("uncertified", "infeasible", "waiting"), DiagnosticStatus.WARN),
}


def stamp_and_frame(header: Any) -> tuple[float, str]:
    return header.stamp.sec + header.stamp.nanosec / 1e9, header.frame_id.lstrip("/")


def _pose(pose: Any) -> readings.Pose:
    x, y, z, w = (getattr(pose.orientation, axis) for axis in "xyzw")
    if abs(math.hypot(x, y, z, w) - 1) > 0.1:
        raise ValueError("its orientation is no unit quaternion")
    heading = math.atan2(2 * (w * z + x * y), w * w + x * x - y * y - z * z)
    return pose.position.x, pose.position.y, heading


def _speeds(twist: Any) -> readings.Speeds:
    parts = [getattr(vector, axis) for vector in (twist.linear, twist.angular) for axis in "xyz"]
    return (parts[0], parts[5]) if math.isfinite(sum(parts)) else (math.nan, math.nan)


def read_odometry(message: Any) -> readings.Odometry:
    motion = _pose(message.pose.pose), _speeds(message.twist.twist)
    child_frame = message.child_frame_id.lstrip("/")
    return readings.Odometry(*stamp_and_frame(message.header), child_frame, *motion)


def read_pose(message: Any) -> readings.Place:
    return readings.Place(*stamp_and_frame(message.header), _pose(message.pose.pose))


def read_goal(message: Any) -> readings.Place:
    return readings.Place(None, stamp_and_frame(message.header)[1], _pose(message.pose))


def read_command(message: Any) -> readings.Command:
    if isinstance(message, Twist):
        return readings.Command(None, "", _speeds(message))
    stamp, frame = stamp_and_frame(message.header)
    return readings.Command(stamp or None, frame, _speeds(message.twist))


def read_scan(message: Any) -> readings.Scan:
    names = ("angle_min", "angle_increment", "range_min", "range_max")
    scan = LaserScan(message.ranges, **{name: getattr(message, name) for name in names})
    return readings.Scan(*stamp_and_frame(message.header), scan)


def read_map(message: Any) -> readings.Grid:
    info, frame = message.info, stamp_and_frame(message.header)[1]
    shape = info.height, info.width
    return readings.Grid(frame, bytes(message.data), shape, info.resolution, _pose(info.origin))


def read_people(message: Any) -> readings.People:
    """Labels, trails and arrows between points are not people. A stamp of 0 means now."""
    shown = [each for each in message.markers if each.action == Marker.ADD]
    tracked = []
    for marker in shown:
        if marker.type in _LISTS and marker.points:
            raise ValueError("a list of points has no ids: send one marker for each person")
        is_arrow = marker.type == Marker.ARROW and len(marker.points) > 0
        if marker.type in (Marker.TEXT_VIEW_FACING, *_DRAWN) or is_arrow:
            continue
        (stamp, frame), place = stamp_and_frame(marker.header), marker.pose.position
        width = float(np.max([marker.scale.x, marker.scale.y])) if marker.type in _SOLIDS else 0.0
        name, position = (marker.ns, marker.id), (place.x, place.y)
        tracked.append(readings.Person(name, stamp or None, frame, position, width / 2))
    if not tracked and any(each.points for each in shown):  # They may be boxes round people.
        raise ValueError("it has only lines: send a cylinder for each person, or nothing")
    return readings.People(tracked)


def header(stamp: float, frame: str) -> Any:
    seconds, nanoseconds = divmod(round(stamp * 1e9), 10**9)
    return Header(stamp=Time(sec=seconds, nanosec=nanoseconds), frame_id=frame)


def pose(x: float, y: float, heading: float = 0.0) -> Any:
    orientation = Quaternion(z=math.sin(heading / 2), w=math.cos(heading / 2))
    return PoseMessage(position=Point(x=float(x), y=float(y)), orientation=orientation)


def twist(speed: float, turn_rate: float, stamped: Any = None) -> Any:
    """A `Twist`, or with a header a `TwistStamped`."""
    message = Twist()
    message.linear.x, message.angular.z = float(speed), float(turn_rate)
    return message if stamped is None else TwistStamped(header=stamped, twist=message)


def disc(top: Any, name: tuple[str, int], centre: Any, radius: float, height: float) -> Any:
    """A marker with the header `top`, whose `name` is its namespace and id."""
    marker = Marker(header=top, ns=name[0], id=name[1], type=Marker.CYLINDER, pose=pose(*centre))
    marker.scale.x = marker.scale.y = 2 * float(radius)
    marker.scale.z, marker.color.r, marker.color.b, marker.color.a = height, 1.0, 0.5, 0.3
    return marker


def only(markers: list[Any]) -> Any:
    """A `MarkerArray` that replaces all earlier ones."""
    return MarkerArray(markers=[Marker(action=Marker.DELETEALL), *markers])


def plan(report: Report) -> Any:
    top = header(report.stamp, report.frame)
    states = report.decision.states.tolist() if report.decision else []
    return Path(header=top, poses=[PoseStamped(header=top, pose=pose(*at[:3])) for at in states])


def regions(report: Report, stopping_steps: int) -> Any:
    """Each person's smallest region, as the robot's centre must avoid it."""
    top, discs = header(report.stamp, report.frame), []
    if report.decision:
        sets = report.decision.keep_out
        radii = np.where(np.isnan(sets.radii), np.inf, sets.radii + sets.clearances)
        for name, step in (
            ("next step", 0),
            ("after a stop", min(stopping_steps, radii.shape[1]) - 1),
        ):
            for person, layer in enumerate(radii[:, step].argmin(axis=0).tolist()):
                if math.isfinite(radius := radii[layer, step, person]):
                    centre = sets.centres[layer, step, person]
                    discs.append(disc(top, (name, person), centre, radius, 0.02))
    return only(discs)


def diagnostics(report: Report, node_name: str) -> Any:
    values = {"status": report.status, "reason": report.reason, "promise": report.promise}
    status = DiagnosticStatus(
        level=_LEVELS.get(report.status, DiagnosticStatus.OK),
        name=f"{node_name}: controller",
        hardware_id="crowdmpc",
        message=report.summary,
        values=[KeyValue(key=key, value=str(value)) for key, value in values.items()],
    )
    return DiagnosticArray(header=header(report.stamp, ""), status=[status])
