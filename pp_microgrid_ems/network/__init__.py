"""Private: branches, topology, reduction and limits."""
