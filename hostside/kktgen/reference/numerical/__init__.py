"""References for problems beyond the algebra: library solvers in float64, DAQP and IPOPT."""
