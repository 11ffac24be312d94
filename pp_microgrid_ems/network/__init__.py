"""Private: tables as arrays, values over time, topology, admittances and network limits."""
