"""Holding a solver to the reference: sweeps, their tallies, and the check before a handover."""
