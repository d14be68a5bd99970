"""Former names, until their importers have moved."""

from prefect_uq.surrogates.kriging.likelihood import Likelihood

tune = Likelihood
