"""The thin-plate spline. model.py defines the notation."""
