"""Fit, predict and cross-validate surrogates: arrays in, arrays out."""
