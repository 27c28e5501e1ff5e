"""Newton's method with a proof, which a solver may try before the algebra."""
