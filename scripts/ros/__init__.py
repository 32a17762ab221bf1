"""`crowdmpc ros`. Every file here but `command.py` needs ROS 2."""
