"""Kriging, which serves the indices and the probabilities. model.py defines the notation."""
