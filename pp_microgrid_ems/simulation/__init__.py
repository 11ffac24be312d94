"""Private: the step, the closed loop, resuming, and the list of device kinds."""
