"""Closed loops and replays: plants, signals, scenarios and their runs."""
