"""Sparse polynomial chaos expansions. model.py defines the notation."""
