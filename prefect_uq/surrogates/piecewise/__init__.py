"""Polynomials joined at a jump, a front or a kink. model.py defines the notation."""
