"""Saltelli designs, estimators and intervals: arrays in, arrays out."""
