"""Fit, predict and cross-validate surrogates: arrays in, arrays out.

`surrogate.fit_surrogate` is the entry point. Each family of surrogates that takes part in model
selection has a folder, in which model.py has the mathematics and candidate.py the tuned settings.
"""
