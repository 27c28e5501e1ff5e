"""Other solvers behind the C interface of a kktgen solver, each set up as kindly as we could."""
