"""Private: the equations of one instant, and the plant that solves them."""
