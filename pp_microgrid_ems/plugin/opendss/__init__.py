"""OpenDSS circuits as pandapower nets."""
