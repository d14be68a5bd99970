"""Former names, until their importers have moved."""

from prefect_uq.reliability import probability

Estimate = probability.SampledProbability
estimate = probability.sample_probability
relative_error = probability.relative_error
FLOOR = probability.MIN_PROBABILITY
