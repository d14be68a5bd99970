"""A study's correlations as the rank correlations that the design and the copula are set by."""

import json
from collections.abc import Mapping
from functools import lru_cache

import numpy as np

from prefect_uq.arrays import Floats
from prefect_uq.samplers.correlation import spearman_matrix
from prefect_uq.samplers.pearson import Marginal, attainable_range, copula_correlation
from prefect_uq.study.distributions import parse_input
from prefect_uq.study.one_input import Input
from prefect_uq.study.section import KeyProblem
from prefect_uq.study.settings import MIN_EIGENVALUE, Correlation

# The way out of every refusal below.
_USE_RANKS = 'give rank correlations, with kind = "spearman"'


def rank_correlations(correlation: Correlation, inputs: Mapping[str, Input]) -> Floats:
    """Return Spearman's matrix for the inputs that `correlation` lists, in its order."""
    if correlation.kind == "spearman":
        return np.array(correlation.matrix)
    specs = {name: inputs[name].spec for name in correlation.inputs}
    return _from_pearson(json.dumps([specs, correlation.matrix])).copy()


@lru_cache(maxsize=16)
def _from_pearson(question: str) -> Floats:
    """Convert the inputs' tables and Pearson's matrix, which come as JSON so as to be cached."""
    specs, rows = json.loads(question)
    names, pearson = list(specs), np.triu(rows, 1)
    pairs = np.argwhere(pearson)
    marginals = {k: _marginal(names[k], parse_input(specs[names[k]])) for k in np.unique(pairs)}
    copula = np.eye(len(names))
    for i, j in pairs:
        found = copula_correlation(marginals[i], marginals[j], pearson[i, j])
        if found is None:
            least, greatest = attainable_range(marginals[i], marginals[j])
            raise KeyProblem(
                "correlation.matrix",
                f"{names[i]} and {names[j]} cannot have a Pearson correlation of "
                f"{pearson[i, j]:g}. With their distributions it lies between {least:.4g} and "
                f"{greatest:.4g}. Move it inside that range, or {_USE_RANKS}.",
            )
        copula[i, j] = copula[j, i] = found
    if (smallest := np.linalg.eigvalsh(copula)[0]) < MIN_EIGENVALUE:
        raise KeyProblem(
            "correlation.matrix",
            "has Pearson correlations that a Gaussian copula can give these inputs in pairs, but "
            f"not together (eigenvalue {smallest:.2g}). Move the strongest towards 0, or "
            f"{_USE_RANKS}.",
        )
    return spearman_matrix(copula)


def _marginal(name: str, item: Input) -> Marginal:
    if item.categories:
        raise KeyProblem(
            "correlation.inputs",
            f"{name} is categorical, so it has no Pearson correlation. If its values are numbers, "
            f'make it "discrete". Otherwise {_USE_RANKS}.',
        )
    with np.errstate(all="ignore"):
        marginal = Marginal(item.quantile, item.law.cdf)
    if not marginal.has_variance:
        raise KeyProblem(
            "correlation.inputs",
            f"{name} has so heavy a tail that its Pearson correlation means nothing. Truncate it, "
            f"or {_USE_RANKS}.",
        )
    return marginal
