"""Private: a file for each solver, and the problems in the forms that they take."""
