"""Everything that results, figures and messages need, read from the store at one moment."""

from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from threadpoolctl import threadpool_limits

from prefect_uq.analysis.chances import Chance, chance_of
from prefect_uq.analysis.datasets import ENDS
from prefect_uq.analysis.failures import failed_runs
from prefect_uq.analysis.fits import fit_output
from prefect_uq.analysis.forecast import Standing, overall_standing
from prefect_uq.analysis.limit_profile import Profile, profile_of
from prefect_uq.analysis.limit_runs import LimitRuns
from prefect_uq.analysis.prediction import prediction_interval, uncovered
from prefect_uq.analysis.probabilities import Obstacle, from_dataset
from prefect_uq.analysis.stopping import Stall, runs_short, unmet_in, why_stalled
from prefect_uq.analysis.summary import summarise
from prefect_uq.analysis.training import Training, read_training
from prefect_uq.arrays import Bools, Floats
from prefect_uq.errors import CampaignError, InputError, choices
from prefect_uq.samplers.subspaces import suggest_subspaces
from prefect_uq.sensitivity.integrate import BaseMatrices, surrogate_indices
from prefect_uq.sensitivity.misfit import measure_misfit
from prefect_uq.sensitivity.saltelli import IndexEstimate
from prefect_uq.store.folder import campaign_name
from prefect_uq.store.metadata import State
from prefect_uq.store.runs import DONE
from prefect_uq.store.store import Store, open_to_read
from prefect_uq.study.model import Study, inputs_of, plan_of
from prefect_uq.study.settings import Limit
from prefect_uq.surrogates.base import FitError
from prefect_uq.surrogates.rounding import varying
from prefect_uq.surrogates.surrogate import Surrogate

_READ_ATTEMPTS = 5
# The tolerance and precision of second-order indices that only a figure or a suggestion needs.
_FIGURE_PRECISION = (0.05, 0.01)


class Snapshot:
    def __init__(self, study: Study, store: Store) -> None:
        self.study, self.inputs, self.folder = (
            study,
            inputs_of(study, store.meta.held),
            store.folder,
        )
        self.meta = replace(store.meta)
        self.outputs = dict(store.outputs)
        self.training = read_training(store, self.inputs)
        self.summary = summarise(store, self.inputs, study, self.training)
        self.runs_short = runs_short(store, study.stop)
        self.history = store.results.history or xr.Dataset()
        self.sensitivity = store.results.by_output()
        self.failures = failed_runs(store)
        self.imported = len(store.imported.rows(DONE))
        self.carried = len(store.carried.rows(DONE))
        self.status = store.latin.status.copy()
        self.x = store.latin.x
        self.unit, self.group = store.latin.design("unit"), store.latin.design("group")
        self.extra = len(store.extra.rows(DONE))
        self.aimed = len(store.aimed.rows(DONE))
        self.checked_limits = store.results.probabilities
        self.probabilities = from_dataset(self.checked_limits, study.probabilities)
        self.limit_runs = LimitRuns(store, self.inputs, self.training)
        self._chances: dict[Limit, Chance] = {}
        self._profiles: dict[Limit, Profile | None] = {}
        self._tuned = {name: store.results.settings(name) for name in store.outputs}
        self._fits: dict[str, tuple[Surrogate, Training]] = {}
        self._pairs: dict[str, IndexEstimate] = {}

    @classmethod
    def read(cls, folder: Path) -> "Snapshot":
        """Read a campaign that may be running, by the study stored with it."""
        for _ in range(_READ_ATTEMPTS):
            store = open_to_read(folder)
            try:
                snapshot = cls(Study(**store.meta.study), store)
            except (KeyError, ValueError, IndexError, OSError):
                if not store.was_committed_since():
                    raise
                continue
            # Finished runs never change, so only a check's results can be caught half replaced.
            if store.results.fingerprint == Store(folder).results.fingerprint:
                return snapshot
        raise CampaignError(f"{folder}: kept changing while it was read. Try again.")

    @property
    def snapshot(self) -> "Snapshot":
        return self

    @property
    def is_checked(self) -> bool:
        return bool(self.sensitivity)

    @property
    def name(self) -> str:
        return campaign_name(self.folder)

    @property
    def state(self) -> State:
        return self.meta.state

    @property
    def design_is_spent(self) -> bool:
        """Whether the design has a last row, and has reached it."""
        limit = plan_of(self.study).limit
        return limit is not None and int(np.count_nonzero(self.status)) >= limit

    @property
    def standing(self) -> Standing | None:
        return overall_standing(self.history, self.sensitivity, self.checked_limits, self.study)

    @property
    def stall(self) -> Stall | Obstacle:
        """Why a stalled campaign has stalled."""
        stop = self.study.stop
        if unmet_in(self.history, self.sensitivity, stop) or not stop.probability_error:
            return why_stalled(self.history, self.sensitivity, stop, self.inputs.d) or Stall.LEVEL
        named = (found.obstacle for found in self.probabilities.values() if found.obstacle)
        return Obstacle(next(named, Obstacle.LEVEL))

    def output(self, name: str | None) -> str:
        """Check an output's name; None means the first."""
        if name is None and self.outputs:
            return next(iter(self.outputs))
        if name is None or name not in self.outputs:
            raise InputError(
                f"There is no output {name!r}. {choices(name, self.outputs, 'outputs')}"
            )
        return name

    def indices(self) -> pd.DataFrame:
        rows = {
            (name, term): {
                order + suffix: found[order][term][end]
                for order in ("first", "total")
                for end, suffix in ENDS.items()
            }
            for name, found in self.summary["outputs"].items()
            for term in found["total"]
        }
        index = pd.MultiIndex.from_tuples(rows, names=["output", "input"])
        return pd.DataFrame(list(rows.values()), index=index, dtype=float)

    def surrogate(self, name: str) -> Surrogate:
        return self._fit(name)[0]

    def _fit(self, name: str) -> tuple[Surrogate, Training]:
        """Return the last check's surrogate. Its stored settings give the same fit again."""
        if name not in self._fits:
            training, settings = self.training.giving(name), self.study.surrogate
            if not training.weights.any() and not self.study.stop.max_runs:
                training = training.taken_at_face_value()
            try:
                if isinstance(settings.method, str) and settings.method.startswith("<python>:"):
                    raise FitError("the regressor that made it is only known in Python")
                if len(training.x) < 2 or not varying(training.y[name]).any():
                    raise FitError("it has not varied in the runs so far")
                with threadpool_limits(1):
                    self._fits[name] = fit_output(
                        settings,
                        self.inputs,
                        self.sample,
                        training,
                        self._tuned[name],
                        retune=False,
                    )
            except FitError as error:
                raise CampaignError(f"{name} has no surrogate: {error}.") from None
        return self._fits[name]

    def predict(self, name: str, x: Floats, intervals: bool = False) -> list[Floats]:
        """Return the prediction (n, elements), followed on request by its interval's two ends."""
        y = self.training.giving(name).y[name]
        if not len(x) or (len(y) > 1 and not varying(y).any()):
            return [np.repeat(y[:1], len(x), axis=0)] * (3 if intervals else 1)
        surrogate, points = self.surrogate(name), self.inputs.space.from_values(x)
        ends = list(prediction_interval(surrogate, points)) if intervals else []
        if not self.training.giving(name).weights.any():
            ends = [end * np.nan for end in ends]
        return [surrogate.predict(points), *ends]

    def uncovered(self, x: Floats) -> Bools:
        """Tell which points lie outside what the runs behind the fitted surrogates cover."""
        runs = min((fit[1].x for fit in self._fits.values()), key=len, default=self.training.x)
        if len(runs) < 2 or not len(x):
            return np.zeros(len(x), bool)
        return uncovered(self.inputs.space, runs, x)

    def chance(self, limit: Limit) -> Chance:
        """Work out any limit's chance. One that the study names comes out as its check found."""
        if limit not in self._chances:
            with threadpool_limits(1), np.errstate(all="ignore"):
                tolerance = self.study.stop.probability_error
                self._chances[limit] = chance_of(self.limit_runs, limit, tolerance)
        return self._chances[limit]

    def profile(self, limit: Limit) -> Profile | None:
        if limit not in self._profiles:
            with threadpool_limits(1), np.errstate(all="ignore"):
                self._profiles[limit] = profile_of(self.limit_runs, limit, self.chance(limit))
        return self._profiles[limit]

    @cached_property
    def sample(self) -> BaseMatrices:
        return BaseMatrices(self.inputs.d, self.inputs.points, self.meta.seed)

    def pairs(self, name: str) -> IndexEstimate:
        """Return second-order indices (factors, factors): the stored ones, or the surrogate's."""
        k, stored = self.inputs.factors, self.sensitivity.get(name, xr.Dataset())
        if name not in self._pairs:
            if "second" in stored:
                parts: Any = [stored["second" + suffix].values[:k, :k] for suffix in ENDS.values()]
            else:
                factors = self.inputs.factor_columns
                surrogate, training = self._fit(name)
                with threadpool_limits(1), np.errstate(all="ignore"):
                    unmeasured, seeded = np.full(k, np.nan), bool(self.inputs.seeds)
                    misfit = measure_misfit(surrogate, training.x, factors, unmeasured, seeded)
                    found = surrogate_indices(
                        surrogate, misfit, self.sample, factors, k, *_FIGURE_PRECISION
                    ).indices
                parts = [getattr(found.second, end)[..., 0] for end in ENDS]
            self._pairs[name] = IndexEstimate(*parts)
        return self._pairs[name]

    def subspaces(self, output: str | None) -> list[list[str]]:
        if self.inputs.correlation is not None:
            raise InputError(
                "Stratified designs need independent inputs, and these are correlated."
            )
        pairs = self.pairs(self.output(output))
        value, low = np.nan_to_num(pairs.value), np.nan_to_num(pairs.low)
        parts = suggest_subspaces(value, low, self.study.stop.max_runs)
        return [[self.inputs.names[i] for i in part] for part in parts]
