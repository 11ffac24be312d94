"""Private: a file for each device or device rule."""
