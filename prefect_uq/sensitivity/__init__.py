"""Variance-based sensitivity indices and their 95% intervals, computed from arrays.

- `saltelli` has the estimators of Sobol' indices, and defines the terms that the others use.
- `direct` applies them to runs of the simulator, and `integrate` to a surrogate.
- `shapley` estimates Shapley effects on a surrogate, with draws from `conditional`.
- `misfit` and `refits` measure a surrogate's error, and `intervals` widens its intervals for it.
"""
