"""Private: Pyomo models compiled to polynomials and arrays."""
