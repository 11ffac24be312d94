"""Private: settings, errors, time and results."""
