"""Any number of classes, reduced tier by tier to what the other solvers take."""
