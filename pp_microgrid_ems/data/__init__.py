"""Private: settings, horizons, profile files, results and case folders."""
