"""Private: every form of forecast behind one interface."""
