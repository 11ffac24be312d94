"""Private: what devices share: base classes, limits, state, commitment and costs."""
