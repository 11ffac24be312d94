"""Private: what really happens in a step, and its books."""
