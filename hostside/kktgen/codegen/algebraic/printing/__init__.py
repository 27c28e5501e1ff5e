"""A plan as C: its macros, tables and functions."""
