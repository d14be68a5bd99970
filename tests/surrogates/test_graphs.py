"""Every kind of model gives the same in onnxruntime as its `predict` does."""

import pkgutil
from dataclasses import replace
from functools import partial
from importlib import import_module

import numpy as np
import onnxruntime
import pytest
from onnx.checker import check_model
from scipy.special import ndtr

from prefect_uq import surrogates
from prefect_uq.report.surrogate_file.encoding import Port, encode
from prefect_uq.report.surrogate_file.inputs import GraphInputs, as_fed
from prefect_uq.study.inputs import Inputs
from prefect_uq.surrogates.base import Data, Model
from prefect_uq.surrogates.blend import Blend
from prefect_uq.surrogates.chaos.basis import Basis
from prefect_uq.surrogates.chaos.model import Chaos
from prefect_uq.surrogates.envelope import Envelope
from prefect_uq.surrogates.extrapolation import _Clipped
from prefect_uq.surrogates.graph.tables import TableError, tabulate_probability
from prefect_uq.surrogates.graph.tensors import Graph, hstack
from prefect_uq.surrogates.kriging.hyperparameters import Hyperparameters
from prefect_uq.surrogates.kriging.kernels import KERNELS
from prefect_uq.surrogates.kriging.model import Kriging
from prefect_uq.surrogates.lookup import Lookup
from prefect_uq.surrogates.piecewise.model import FORMS, Piecewise, Terms
from prefect_uq.surrogates.regressor import _Regression
from prefect_uq.surrogates.space import LOG, SCORE, UNIT, VALUE
from prefect_uq.surrogates.thin_plate.candidate import _Spline
from prefect_uq.surrogates.warp import Warp

SCALES = (UNIT, SCORE, VALUE, LOG)
MIXED = Inputs.of_specs(
    {
        "a": {"distribution": "uniform", "low": 2, "high": 3},
        "b": {"distribution": "lognormal", "mean": 5, "std": 2},
        "c": {"distribution": "categorical", "values": ["x", "y", "z"], "weights": [1, 2, 3]},
        "d": {"distribution": "integer", "low": 1, "high": 6},
    },
    None,
)
DISCRETE = Inputs.of_specs(
    {
        "a": {"distribution": "discrete", "values": [1, 10, 100]},
        "c": {"distribution": "categorical", "values": [316, 304]},
        "d": {"distribution": "integer", "low": 1, "high": 4},
    },
    None,
)


def draw(inputs, n, seed):
    return inputs.x(np.random.default_rng(seed).random((n, inputs.d)))


def data(columns=2, inputs=MIXED):
    points = inputs.space.from_values(draw(inputs, 60, 0))
    x = points[:, :, UNIT]
    y = np.c_[np.exp(0.5 * x[:, 0]) + np.sin(x[:, 1] * x[:, 2]), x[:, 0] * x[:, -1]][:, :columns]
    return Data(inputs.space, points, (y - y.mean(axis=0)) / y.std(axis=0), np.arange(60) // 6)


def warp(power):
    return replace(Warp.spanning(data(1).y), power=power)


def kriging(kernel="radial gaussian", scale=SCORE, power=None, inputs=None):
    chosen = None if power is None else warp(power)
    start = Hyperparameters.initial(KERNELS[kernel], 4, scale, chosen, inputs)
    theta = start.theta + np.linspace(-0.3, 0.4, len(start.theta))
    return Kriging(data(1 if chosen else 2), replace(start, theta=theta, nugget=1e-8))


def chaos(scale=SCORE, power=None, terms=None):
    terms = terms or [(), ((0, 5),), ((1, 1),), ((2, 2),), ((0, 1), (1, 2), (3, 3))]
    chosen = None if power is None else warp(power)
    return Chaos(data(1 if chosen else 2), Basis(MIXED.space, scale), chosen, terms)


def piecewise(form, terms):
    shape = (1, FORMS[form].polynomials, len(terms.degrees(MIXED.space)))
    return Piecewise(MIXED.space, FORMS[form], terms, np.random.default_rng(0).normal(size=shape))


# For each kind of model, functions that make examples of it. A new kind needs an entry here.
EXAMPLES = {
    Kriging: [
        *(partial(kriging, name) for name in KERNELS),
        *(partial(kriging, scale=scale) for scale in SCALES),
        *(partial(kriging, power=power) for power in (-1.2, 0.0, 2e-9, 0.6)),
        partial(kriging, "product matern52", inputs=(0, 2)),
        partial(kriging, inputs=(2,)),
    ],
    Chaos: [
        *(partial(chaos, scale) for scale in SCALES),
        *(partial(chaos, power=power) for power in (-1.2, 0.6)),
        partial(chaos, terms=[()]),
        partial(chaos, terms=[(), ((1, 2), (3, 1))]),
    ],
    Piecewise: [
        *(partial(piecewise, form, Terms(SCORE, (0, 2, 1), (3,), (0, 1))) for form in FORMS),
        partial(piecewise, "jump", Terms(LOG, (1,))),
    ],
    _Spline: [lambda: _Spline(data(), UNIT, 0.0), lambda: _Spline(data(), SCORE, 0.1)],
    Lookup: [lambda: Lookup(data(inputs=DISCRETE))],
    Blend: [lambda: Blend([kriging(), chaos(LOG)], np.array([0.3, 0.7]))],
    _Clipped: [lambda: _Clipped(chaos(), np.array([-0.2, -np.inf]), np.array([0.3, 0.1]))],
}
# A user's own regressor is refused, as tests/report/test_surrogate_file.py shows. With cases,
# the file has each case's surrogate, and not their envelope.
NOT_EXPORTED = {Envelope, _Regression}


def in_onnxruntime(inputs, add, x, columns):
    """Evaluate at x the matrix that `add` makes of a graph's points."""
    fed = GraphInputs(graph := Graph(), inputs)
    result = fed.is_valid.where(add(fed.points), np.nan)
    ports = {name: Port(tensor) for name, tensor in fed.given.items()}
    model = encode(graph, ports, {"result": Port(result, (columns,))})
    check_model(model, full_check=True)
    return onnxruntime.InferenceSession(model.SerializeToString()).run(None, as_fed(inputs, x))[0]


def descendants(kind):
    return {one for child in kind.__subclasses__() for one in (child, *descendants(child))}


def test_every_kind_of_model_has_a_graph_and_an_example():
    for module in pkgutil.walk_packages(surrogates.__path__, f"{surrogates.__name__}."):
        import_module(module.name)
    kinds = {one for one in descendants(Model) if one.__module__.startswith(surrogates.__name__)}
    assert kinds - NOT_EXPORTED == set(EXAMPLES)
    for kind in EXAMPLES:
        assert ("graph" in vars(kind)) == ("predict" in vars(kind)), kind


@pytest.mark.parametrize(
    ("kind", "make"),
    [
        pytest.param(kind, make, id=f"{kind.__name__}-{k}")
        for kind, examples in EXAMPLES.items()
        for k, make in enumerate(examples)
    ],
)
def test_the_graph_gives_what_predict_does(kind, make):
    model, inputs = make(), DISCRETE if kind is Lookup else MIXED
    assert type(model) is kind
    # These are the runs themselves, new points, and points between levels and outside the ranges.
    stretch = np.random.default_rng(2).uniform(0.6, 1.5, (200, inputs.d))
    moved = draw(inputs, 200, 2) * np.where(inputs.space.categorical, 1, stretch)
    x = np.vstack([draw(inputs, 60, 0), draw(inputs, 200, 1), moved])
    expected = model.predict(inputs.space.from_values(x))
    found = in_onnxruntime(inputs, model.graph, x, expected.shape[1])
    np.testing.assert_allclose(found, expected, rtol=1e-7, atol=1e-6)


DISTRIBUTIONS = [
    {"distribution": "uniform", "low": 1e9, "high": 1e9 + 1e-3},
    {"distribution": "uniform", "low": 1e-60, "high": 3e-60},
    {"distribution": "loguniform", "low": 1e-12, "high": 1e6},
    {"distribution": "normal", "mean": 2e11, "std": 1e10},
    {"distribution": "normal", "mean": 0, "std": 1, "truncate": [6, np.inf]},
    {"distribution": "normal", "mean": 0, "std": 1, "truncate": [-1, 2]},
    {"distribution": "lognormal", "log_mean": 0, "log_std": 3},
    {"distribution": "triangular", "low": 0, "mode": 0.3, "high": 1},
    {"distribution": "pert", "low": 1, "mode": 2, "high": 5},
    {"distribution": "gumbel", "mean": 2000, "cov": 0.15},
    {"distribution": "weibull", "shape": 0.7, "scale": 2},
    {"distribution": "gamma", "shape": 0.1, "scale": 2},
    {"distribution": "exponential", "mean": 3},
    {"distribution": "beta", "a": 0.3, "b": 0.2, "low": -1, "high": 6},
    {"distribution": "cauchy"},
    {"distribution": "pareto", "b": 0.5},
    {"distribution": "empirical", "points": [0, 1, 1.1, 7], "probabilities": [0, 0.2, 0.9, 1]},
    {"distribution": "integer", "low": -2, "high": 3},
    {"distribution": "integer", "low": 1, "high": 10**9},
    {"distribution": "poisson", "mu": 300},
    {"distribution": "bernoulli", "p": 0.05},
    {"distribution": "discrete", "values": [0, 0.5, 4], "weights": [5, 1, 1]},
    {"distribution": "discrete", "values": [1e-3, 1, 1e3]},
    {"distribution": "categorical", "values": [True, False]},
    {"distribution": "categorical", "values": ["a", 1, 0]},
]


@pytest.mark.parametrize("spec", DISTRIBUTIONS, ids=lambda spec: spec["distribution"])
def test_the_graph_has_the_coordinates_of_any_distribution(spec):
    inputs = Inputs.of_specs({"x": spec}, None)
    x = inputs.x(ndtr(np.random.default_rng(0).uniform(-5.5, 5.5, (1000, 1))))
    if not inputs.space.categorical[0]:
        low, high = np.quantile(x, [0.05, 0.95])
        x = np.r_[x, low + (high - low) * np.linspace(-3, 4, 100)[:, None]]
    expected = inputs.space.from_values(x)[:, 0]
    found = in_onnxruntime(inputs, lambda at: hstack([at.coordinate(0, k) for k in SCALES]), x, 4)
    # The last digit of a probability near 1 moves a normal score by up to 1e-4.
    is_far = np.abs(expected[:, SCORE]) > 5.5
    np.testing.assert_allclose(found[~is_far], expected[~is_far], rtol=1e-12, atol=5e-6)
    np.testing.assert_allclose(found[is_far], expected[is_far], rtol=1e-12, atol=1e-4)


@pytest.mark.parametrize("scale", [lambda x: x * (1 + 1e-9), lambda x: x / (1 - 1e-9)])
def test_a_factor_next_to_one_is_not_optimised_away(scale):
    x = draw(MIXED, 5, 0)
    found = in_onnxruntime(MIXED, lambda at: scale(at.coordinate(0, VALUE)), x, 1)
    np.testing.assert_array_equal(found, scale(MIXED.space.from_values(x)[:, [0], VALUE]))


@pytest.mark.slow
def test_a_distribution_function_from_numerical_integration_is_tabulated():
    inputs = Inputs.of_specs({"x": {"distribution": "geninvgauss", "p": 2.3, "b": 1.5}}, None)
    x = np.linspace(0, 50, 300)[:, None]
    found = in_onnxruntime(inputs, lambda at: at.coordinate(0, UNIT), x, 1)
    np.testing.assert_allclose(found, inputs.space.from_values(x)[:, :, UNIT], atol=1e-7)


def test_a_function_that_cannot_be_tabulated_is_refused(monkeypatch):
    monkeypatch.setattr("prefect_uq.surrogates.graph.tables._MAX_PIECES", 1000)
    noise = np.random.default_rng(0)
    with pytest.raises(TableError, match="too irregular"):
        tabulate_probability(lambda x: x + noise.normal(0, 1e-3, len(x)), [0, 1])
    with pytest.raises(TableError, match="no finite value at 1"):
        tabulate_probability(lambda x: np.where(x < 1, x, np.nan), [0, 1])
