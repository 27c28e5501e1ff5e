"""An MPC problem: its model, its stages, and the program that they add up to."""
