"""Asking the other questions in each case, and laying their answers side by side."""
