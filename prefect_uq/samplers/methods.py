"""The table of values for a study's `design.method`, with each one's engine and options."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from enum import Enum, auto
from types import MappingProxyType
from typing import Any

import numpy as np

from prefect_uq.samplers import checks, sequences, subsets
from prefect_uq.samplers.boslhs import BOSLHS
from prefect_uq.samplers.constructions import ImprovedLHS, PropagatedLHS, VoronoiLHS
from prefect_uq.samplers.engine import Engine, Seed
from prefect_uq.samplers.grouped import GroupedLHS
from prefect_uq.samplers.latin import LatinHypercube
from prefect_uq.samplers.orthogonal import OrthogonalArray
from prefect_uq.samplers.stratified import FullFactorial, PartiallyStratified


class Extension(Enum):
    """How a design is extended when a campaign needs more rows."""

    # The stored rows are doubled, and the new rows are run a group at a time.
    GROUPS = auto()
    # The sequence is continued up to the next power of two.
    POWERS = auto()
    # The sequence is continued by any number of rows.
    ROWS = auto()
    # Independent designs of the same size are added.
    REPLICATES = auto()
    # The design cannot be extended.
    NONE = auto()


@dataclass(frozen=True)
class Method:
    """One design method.

    `engine` is called with the number of inputs, the keyword `rng`, and whichever of the keywords
    named in `options` the study sets.
    """

    engine: Callable[..., Engine]
    extension: Extension
    options: tuple[str, ...] = ()


class _Subset(Engine):
    """A space-filling subset of `candidates`, by default of 16 Sobol' points for each row."""

    def __init__(
        self, d: int, *, candidates: Any = None, algorithm: str = "greedy", rng: Seed = None
    ) -> None:
        super().__init__(d, rng=rng)
        self._exchange = checks.choice("algorithm", algorithm, ("greedy", "exchange")) != "greedy"
        self._given = None
        if candidates is not None:
            self._given = np.unique(checks.points("candidates", candidates, d), axis=0)
            if not self._given.size or self._given.min() <= 0 or self._given.max() >= 1:
                raise ValueError("candidates must be rows of quantiles, strictly between 0 and 1.")

    def _candidate_count(self, n: int) -> int:
        return 16 * n if self._given is None else len(self._given)

    def _check_size(self, n: int) -> None:
        subsets.check_subset(n, self._candidate_count(n), self.d, exchange=self._exchange)

    def _random(self, n: int = 1, *, workers: Any = 1) -> np.ndarray:
        pool = self._given
        if pool is None:
            pool = sequences.Sobol(self.d, rng=self.rng).random(self._candidate_count(n))
        choose = subsets.exchange_subset if self._exchange else subsets.greedy_subset
        return pool[choose(pool, n, rng=self.rng)]


def _unseeded(engine: Callable[..., Engine]) -> Callable[..., Engine]:
    """Wrap a deterministic engine so that it accepts `rng`, as the others do, and ignores it."""
    return lambda d, rng, **options: engine(d, **options)


def _stratified(d: int, **options: Any) -> Engine:
    return PartiallyStratified([d], **options)


def _partially_stratified(d: int, *, subspaces: Any = None, **options: Any) -> Engine:
    """Build the engine, with consecutive pairs of inputs as the default subspaces."""
    if subspaces is None:
        subspaces = [2] * (d // 2) + [1] * (d % 2)
    engine = PartiallyStratified(subspaces, **options)
    if engine.d != d:
        raise ValueError(f"subspaces must cover all {d} sampled inputs, but covers {engine.d}.")
    return engine


def _van_der_corput(d: int, **options: Any) -> Engine:
    if d != 1:
        raise ValueError(f"van_der_corput samples one input, not {d}. Use halton for several.")
    return sequences.VanDerCorput(**options)


METHODS: Mapping[str, Method] = MappingProxyType(
    {
        "grouped_lhs": Method(GroupedLHS, Extension.GROUPS, ("optimization",)),
        "boslhs": Method(BOSLHS, Extension.POWERS, ("subspace_filling",)),
        "sobol": Method(sequences.Sobol, Extension.ROWS, ("scramble",)),
        "halton": Method(sequences.Halton, Extension.ROWS, ("scramble", "leap")),
        "faure": Method(sequences.Faure, Extension.ROWS, ("scramble",)),
        "van_der_corput": Method(_van_der_corput, Extension.ROWS, ("scramble", "base")),
        "additive_recurrence": Method(sequences.AdditiveRecurrence, Extension.ROWS, ("scramble",)),
        "random": Method(sequences.MonteCarlo, Extension.ROWS),
        "lhs": Method(LatinHypercube, Extension.REPLICATES, ("centered", "symmetric")),
        "improved_lhs": Method(ImprovedLHS, Extension.REPLICATES, ("duplication",)),
        "voronoi_lhs": Method(VoronoiLHS, Extension.REPLICATES),
        "orthogonal_array": Method(
            OrthogonalArray, Extension.REPLICATES, ("strength", "latinized")
        ),
        "stratified": Method(_stratified, Extension.REPLICATES, ("latinized",)),
        "partially_stratified": Method(
            _partially_stratified, Extension.REPLICATES, ("subspaces", "latinized")
        ),
        "propagated_lhs": Method(_unseeded(PropagatedLHS), Extension.NONE),
        "full_factorial": Method(_unseeded(FullFactorial), Extension.NONE, ("levels",)),
        "subset": Method(_Subset, Extension.NONE, ("candidates", "algorithm")),
    }
)
