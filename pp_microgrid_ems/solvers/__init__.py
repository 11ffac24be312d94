"""Private: Pyomo models compiled to arrays, and the solvers that take them."""
