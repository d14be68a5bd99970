"""Calibration: what measurements say of the inputs, and the outputs after the data."""
