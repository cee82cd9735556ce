"""Joining the keys and values of two streams into one sequence."""
