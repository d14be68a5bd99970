"""Releasing the runs that the questions want, within the budget."""
