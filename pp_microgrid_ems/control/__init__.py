"""Private: the control step and the three ways to run it."""
