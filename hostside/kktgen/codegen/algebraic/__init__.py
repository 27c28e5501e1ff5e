"""The paper's method: every critical point of every active set that could win."""
