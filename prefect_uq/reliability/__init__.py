"""The probability that an output exceeds a limit: arrays in, arrays out.

The *margin* is how far the output lies beyond its limit, so the limit is exceeded where the margin
is positive. It is the negative of the usual limit state function. Points are given as independent
standard normal scores u, which surrogates/scores.py converts to input values.

The constants in this package were chosen on the `SEEN` problems of benchmarks/limit_states.py and
benchmarks/untidy_problems.py, on others of the same kinds, and on EPANET's pressure. The `UNSEEN`
problems of the latter were not used. Those of the former served only to check the number of runs.
"""
