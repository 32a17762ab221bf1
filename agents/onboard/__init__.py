"""Running the controller on a robot whose inputs may be late, wrong or missing.

Nothing here knows of ROS. Read `supervisor.py` first; `scripts/ros` connects it to topics.
"""
