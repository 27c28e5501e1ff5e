"""Algorithm 2 in float64, with exact arithmetic behind it."""
