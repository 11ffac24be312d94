"""Private: the equations of one instant."""
