"""Polynomials in place of other terms, on request."""
