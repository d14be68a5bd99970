"""The probability that an output exceeds a limit: arrays in, arrays out.

The *margin* is how far the output lies beyond its limit, so the limit is exceeded where the margin
is positive. It is the negative of the usual limit state function. Points are given as independent
standard normal scores u, which surrogates/scores.py converts to input values.

The constants in this package were chosen on benchmarks/limit_states.py, on the `SEEN` problems of
benchmarks/untidy_problems.py and others of their kinds, and on three real solvers. The `UNSEEN`
problems of that file were not used.
"""
