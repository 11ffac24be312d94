"""Private: a file for each device, and what devices share."""
