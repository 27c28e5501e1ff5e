"""Constraints as written, and the exact forms of those with `abs`, a ratio or listed values."""
