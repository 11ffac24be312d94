"""A real site: set-points from live measurements."""
