"""Float32 code with bounds on its rounding errors."""
