"""Former names, until their importers have moved."""

from prefect_uq.surrogates.surrogate import Runs, Surrogate, fit_surrogate

__all__ = ["Runs", "Surrogate", "fit_surrogate"]
