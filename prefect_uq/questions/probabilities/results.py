"""The probabilities of one snapshot, in the form that words, tables and figures read them."""

import warnings
from dataclasses import replace
from typing import TypeVar

import numpy as np
from threadpoolctl import threadpool_limits

from prefect_uq.analysis.snapshot import Snapshot
from prefect_uq.questions.probabilities.cautions import (
    fit_warning,
    ties_warning,
    undefined_warning,
)
from prefect_uq.questions.probabilities.estimate import LimitEstimate, estimate_limit
from prefect_uq.questions.probabilities.events import Event
from prefect_uq.questions.probabilities.limit_runs import LimitRuns
from prefect_uq.questions.probabilities.profile import Profile, profile_of
from prefect_uq.questions.probabilities.stored import (
    GROUP,
    StoredProbability,
    case_numbers,
    read_predictions,
    read_probabilities,
)
from prefect_uq.questions.probabilities.stored_profiles import read_profiles
from prefect_uq.store.store import Store
from prefect_uq.study.settings import Limit

Found = TypeVar("Found", StoredProbability, LimitEstimate)


class ProbabilityResults:
    """`stored` has the last check's result for each limit that has not been edited since."""

    def __init__(self, store: Store, snapshot: Snapshot) -> None:
        self.study, self.inputs, self.outputs = snapshot.study, snapshot.inputs, snapshot.outputs
        self.limits, self.layouts_of_run = snapshot.study.probabilities, snapshot.meta.outputs
        self.dataset = store.results.dataset(GROUP)
        if self.dataset is not None and self.dataset.attrs.get("cases", []) != case_numbers(store):
            # A case has been added since, and may violate the limits where no other does.
            self.dataset = None
        self.stored = read_probabilities(self.dataset, self.limits)
        self.runs = LimitRuns(store, snapshot.inputs, snapshot.training)
        self._bounds: dict[Limit, StoredProbability] = {}
        self._events: dict[Limit, Event] = {}
        self._estimates: dict[Limit, LimitEstimate] = {}
        # Those that the last check stored, by limit. It stores none if it asks for more runs.
        self.stored_profiles = read_profiles(store, self.limits)
        self._profiles = dict(self.stored_profiles)

    def bound_by(self, in_any_case: "ProbabilityResults") -> None:
        """Keep this case's probabilities from exceeding those in any case."""
        self._bounds = {self.limits[name]: found for name, found in in_any_case.stored.items()}
        self.stored = {k: self._bounded(self.limits[k], own) for k, own in self.stored.items()}

    def _bounded(self, limit: Limit, own: Found) -> Found:
        most = self._bounds.get(limit)
        if most is None or np.isnan([most.value, own.value]).any():
            return own
        value = min(own.value, most.value)
        return replace(own, value=value, low=min(own.low, most.low), high=min(own.high, most.high))

    def event(self, limit: Limit) -> Event:
        if limit not in self._events:
            with np.errstate(all="ignore"):
                self._events[limit] = Event(self.runs, limit)
        return self._events[limit]

    def shares(self, name: str) -> dict[str, float]:
        """Return the share of a limit's violations in which each of its comparisons holds."""
        if self.dataset is None or name not in self.stored:
            return {}
        return dict(self.dataset.attrs.get("shares", {}).get(name, {}))

    def estimate(self, limit: Limit) -> LimitEstimate:
        """Work out any limit's probability. For one in the study, this repeats its check.

        This answers `Result.probability`, whose three numbers have no room for a caution. So a
        result that would mislead without one comes with a Python warning.
        """
        estimate, name = self._estimate(limit), limit.output or repr(limit.when)
        if estimate.fit_error:
            warnings.warn(fit_warning(name, estimate.fit_error), stacklevel=3)
        if estimate.ties and not estimate.violations:
            warnings.warn(ties_warning(name, limit, estimate.ties), stacklevel=3)
        if undefined := estimate.event.undefined_runs:
            warnings.warn(undefined_warning(name, undefined), stacklevel=3)
        return self._bounded(limit, estimate)

    def _estimate(self, limit: Limit) -> LimitEstimate:
        if limit not in self._estimates:
            name = next((name for name, own in self.limits.items() if own == limit), "")
            predictions = read_predictions(self.dataset, name, limit)
            with threadpool_limits(1), np.errstate(all="ignore"):
                tolerance = self.study.stop.probability_error
                self._estimates[limit] = estimate_limit(self.event(limit), tolerance, predictions)
        return self._estimates[limit]

    def profile(self, limit: Limit) -> Profile | None:
        if limit not in self._profiles:
            with threadpool_limits(1), np.errstate(all="ignore"):
                self._profiles[limit] = profile_of(self._estimate(limit))
        return self._profiles[limit]
