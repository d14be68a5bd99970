"""Everything that a release has promised. Entries are added here, and never changed or removed."""

import inspect
import json
from pkgutil import resolve_name

import numpy as np
import pytest
from helpers import TWO_INPUTS, write
from prefect import Flow
from scipy.stats import qmc

import prefect_uq
from prefect_uq import Campaign, Study, samplers
from prefect_uq.cli import app

HOMES = {
    "Campaign": "prefect_uq.campaign",
    "CampaignError": "prefect_uq.errors",
    "InputError": "prefect_uq.errors",
    "Result": "prefect_uq.result",
    "Study": "prefect_uq.study.model",
    "run_campaign": "prefect_uq.flows.campaign",
    "analyse": "prefect_uq.campaign.tables.analysis",
    "revise": "prefect_uq.campaign.revision",
}
SIGNATURES = {
    "Study": "inputs=None, simulator=None, **tables",
    "Study.from_file": "path",
    "Campaign": "study, directory=None",
    "Campaign.ask": "",
    "Campaign.tell": "results",
    "Campaign.import_runs": "runs",
    "Campaign.retry": "samples=None",
    "Campaign.result": "",
    "run_campaign.fn": "study, directory=None, *, workers=None, accept_simulator_change=False",
    "Result.summary": "",
    "analyse": "table, outputs, study_file=None, *, ignore=(), failure_value=None",
    "revise": "study, directory=None, *, dry_run=False",
    "Result.predict": "points, *, intervals=False",
    "Result.probability": "output=None, *, above=None, below=None",
    "Result.to_pandas": "",
    "Result.to_xarray": "",
    "Result.plot": 'kind="indices", output=None',
    "Result.suggest_subspaces": "output=None",
    "samplers.BOSLHS": "d, *, subspace_filling=False, rng=None",
    "samplers.AdditiveRecurrence": "d, *, scramble=True, rng=None",
    "samplers.Faure": "d, *, scramble=True, rng=None",
    "samplers.FullFactorial": "d, *, levels=None",
    "samplers.GroupedLHS": (
        "d, *, group_size=8, optimization=None, correlation=None, avoid=None, rng=None"
    ),
    "samplers.Halton": "d, *, scramble=True, leap=1, rng=None",
    "samplers.ImprovedLHS": "d, *, duplication=5, rng=None",
    "samplers.LatinHypercube": "d, *, centered=False, symmetric=False, rng=None",
    "samplers.MonteCarlo": "d, *, rng=None",
    "samplers.OrthogonalArray": "d, *, strength=2, latinized=False, rng=None",
    "samplers.PartiallyStratified": "subspaces, *, latinized=False, rng=None",
    "samplers.PropagatedLHS": "d",
    "samplers.Sobol": "d, *, scramble=True, rng=None",
    "samplers.VanDerCorput": "*, base=2, scramble=True, rng=None",
    "samplers.VoronoiLHS": "d, *, rng=None",
    "samplers.exchange_subset": "candidates, n, *, rng=None",
    "samplers.greedy_subset": "candidates, n, *, rng=None",
    "samplers.GroupedLHS.random": "n=1, *, workers=1",
    "samplers.GroupedLHS.reset": "",
    "samplers.GroupedLHS.fast_forward": "n",
    "samplers.metrics.binning_nonoptimality": "x, m=None",
    "samplers.metrics.compare_distances": "a, b, *, norm=2",
    "samplers.metrics.correlation_condition": "x",
    "samplers.metrics.coverage": "x",
    "samplers.metrics.discrepancy": 'x, kind="centered"',
    "samplers.metrics.fill_distance": "x, candidates=None, *, norm=2",
    "samplers.metrics.min_distance": "x, *, norm=2",
    "samplers.metrics.morris_mitchell": "designs, *, norm=2",
    "samplers.metrics.net_t_value": "x, base=2",
    "samplers.metrics.phi_p": "x, p=10, *, norm=2",
    "samplers.metrics.z_spectrum": "x",
}
COMMAND_LINES = [
    "init",
    "init NAME --salib FILE",
    "check STUDY --dir DIR",
    "run STUDY --dir DIR --workers 2 --json --accept-simulator-change",
    "status STUDY --dir DIR --json",
    "report STUDY --dir DIR",
    "export STUDY --dir DIR -o FILE",
    *(f"export STUDY --output FILE --format {kind}" for kind in ("csv", "netcdf", "dakota")),
    "retry STUDY",
    "retry STUDY 3 5 --dir DIR",
    "ask STUDY",
    "ask STUDY --dir DIR -o FILE",
    "ask STUDY --output FILE",
    "tell STUDY FILE --dir DIR",
    "import STUDY FILE --dir DIR",
    "design STUDY -o FILE -n 8 --method sobol",
    "design STUDY --output FILE --size 8 --compare",
    "design STUDY --suggest --dir DIR",
    "revise STUDY --dry-run --dir DIR",
    "analyse TABLE --output A B --json --ignore C --failure-value 9 --study FILE",
    "analyse TABLE --output A",
    "predict STUDY POINTS",
    "predict STUDY POINTS --output FILE",
    "predict STUDY POINTS -o FILE --dir DIR",
    "export STUDY -o FILE --all --revision 0",
]
DISTRIBUTIONS = [
    {"distribution": "uniform", "low": 0, "high": 1, "units": "m"},
    {"distribution": "loguniform", "low": 1, "high": 2},
    {"distribution": "normal", "mean": 0, "std": 1, "truncate": [0, np.inf]},
    {"distribution": "lognormal", "log_mean": 0, "log_std": 1},
    {"distribution": "lognormal", "mean": 1, "std": 1},
    {"distribution": "triangular", "low": 0, "mode": 1, "high": 2},
    {"distribution": "integer", "low": 0, "high": 2},
    {"distribution": "categorical", "values": ["a", 2], "weights": [3, 1]},
    {"distribution": "constant", "value": 1},
    {"distribution": "beta", "a": 2, "b": 2, "loc": 1, "scale": 3},
    {"distribution": "gumbel", "mean": 2, "std": 1},
    {"distribution": "weibull", "mean": 2, "std": 1, "estimated_from": 30},
    {"distribution": "empirical", "points": [0, 1, 3], "probabilities": [0, 0.5, 1]},
    {"distribution": "seed"},
]
DEFAULTS = {
    "design": {"method": "grouped_lhs", "group_size": 8, "initial_groups": 4}
    | {"size": None, "groups_per_step": "auto"},
    "stop": {"cv_error": 0.05, "index_error": None, "max_runs": 512}
    | {"max_failed_share": 0.5, "on_stall": True}
    | {"probability_error": None, "min_runs": None, "outputs": {}},
    "surrogate": {"method": "auto", "smoothing": 0},
    "sensitivity": {"method": "surrogate", "second_order": False, "groups": {}, "shapley": None},
    "execution": {"workers": None, "runner": "local", "run_ahead": None},
    "simulator": {"timeout": None, "retries": 0, "vectorized": False}
    | {"protocol": "json", "keep": "all"},
}
READERS = {
    "plain": {"file": "f.json", "units": "K"},
    "match": {"regex": r"T=(\S+)", "row": -2},
    "field": {"column": "T", "dimension": ["i", "j"], "shape": [2, 3]},
    "curve": {"column": 2, "coordinate_column": "t", "dimension": "t", "coordinates": [0, 1]},
    "even": {"dimension": "s", "coordinates": {"start": 0, "stop": 1, "count": 3}},
    "peak": {"column": 3, "heading": "stresses", "table": -1, "reduce": "max_abs"},
    "short": {"key": "v", "coordinate_column": "t", "dimension": "u", "coordinates": [0, 1]}
    | {"fill": "last"},
    "padded": {"column": 2, "coordinate_column": 1, "dimension": "w", "coordinates": [0, 1]}
    | {"fill": 0},
    **{kind: {"column": 2, "reduce": kind} for kind in ("max", "min", "mean")},
    "area": {"column": 2, "coordinate_column": 1, "reduce": "integral"},
}
DAKOTA = {
    "variables": ["b", "a"],
    "format": "aprepro",
    "analysis_components": ["mesh"],
    "metadata": ["seconds"],
}
FIGURES = [
    *("indices", "shapley", "elements", "interactions", "effects", "distribution"),
    *("convergence", "held_out", "design", "failures", "exceedance"),
]
COMMAND = {"command": ["solver"], "outputs": ["y"]}
DESIGNS = {
    "grouped_lhs": [
        {"optimization": o} for o in ("discrepancy", "maximin", "random_search", "none")
    ]
    + [{"groups_per_step": step} for step in (2, "double", "auto")],
    "boslhs": [{"subspace_filling": True}],
    "sobol": [{"scramble": False}],
    "halton": [{"scramble": False, "leap": 5}],
    "faure": [{"scramble": False}],
    "van_der_corput": [{"scramble": False, "base": 3}],
    "additive_recurrence": [{"scramble": False}],
    "random": [{"group_size": 2, "initial_groups": 3}],
    "lhs": [{"centered": True, "symmetric": True}],
    "improved_lhs": [{"duplication": 3}],
    "voronoi_lhs": [{}],
    "orthogonal_array": [{"strength": 2, "latinized": True}],
    "stratified": [{"latinized": True}],
    "partially_stratified": [{"subspaces": [["a", "b"]], "latinized": True}, {"subspaces": [1, 1]}],
    "full_factorial": [{"levels": 4}, {"levels": [2, 8]}],
    "propagated_lhs": [{}],
    "subset": [{"algorithm": "exchange", "candidates": np.random.default_rng(0).random((20, 2))}],
}
TABLES = [
    {"seed": 0},
    {"stop": {"cv_error": 0.1, "index_error": 0.1, "max_runs": 9}},
    {"stop": {"max_failed_share": 1, "on_stall": False}},
    *({"surrogate": {"method": m}} for m in ("auto", "kriging", "polynomial_chaos")),
    {"surrogate": {"method": "thin_plate", "smoothing": 0.1}},
    {"sensitivity": {"method": "direct", "second_order": True, "groups": {"g": ["a", "b"]}}},
    {"correlation": {"inputs": ["a", "b"], "matrix": [[1, 0.5], [0.5, 1]]}},
    {"execution": {"workers": 2, "runner": "dask", "address": "tcp://127.0.0.1:1"}},
    {"execution": {"runner": "dask", "cluster_class": "a.B", "cluster_kwargs": {"cores": 1}}},
    {"execution": {"runner": "dask", "adapt_kwargs": {"maximum": 2}}},
    {"simulator": {"function": "m.py:f", "vectorized": True, "timeout": 5, "retries": 1}},
    {"simulator": {"function": "package.module:f", "sources": ["table.csv"]}},
    {"simulator": COMMAND | {"templates": ["d.j2"], "copy": ["c"], "link": ["l"], "stdin": "d"}},
    {"simulator": COMMAND | {"templates": {"deck": "any/file"}, "outputs": READERS}},
    *({"simulator": COMMAND | {"keep": keep}} for keep in ("all", "failed", "none")),
    {"simulator": COMMAND | {"protocol": "dakota"}},
    {"simulator": COMMAND | {"failure_value": -999}},
    {"simulator": COMMAND | {"protocol": "dakota", "dakota": DAKOTA}},
    {"stop": {"outputs": {"y": {}}}},
    {"stop": {"min_runs": 64, "outputs": {"y": {"index_error": 0.1}}}},
    {"stop": {"max_runs": 0}},
    {"sensitivity": {"shapley": True}},
    {"execution": {"runner": "slurm", "slurm": {"ntasks": 2}, "setup": [":"], "run_ahead": True}},
    {"probabilities": {"p": {"output": "y", "above": 1}, "q": {"output": "y", "below": 0}}}
    | {"stop": {"probability_error": 0.1}},
]
ENDS = {"low": float, "high": float}
INTERVAL = {"value": float} | ENDS
SUMMARY = {
    "state": str,
    "runs": {"done": int, "failed": int, "pending": int},
    "warnings": list,
    "unseen_probability": float,
    "probabilities": {"p": INTERVAL},
    "outputs": {
        "y": {
            "surrogate": str,
            **dict.fromkeys(["cv_error", "index_error", "mean", "std"], float),
            "quantiles": dict.fromkeys(
                ["0.01", "0.05", "0.25", "0.5", "0.75", "0.95", "0.99"], float
            ),
            "first": {"a": INTERVAL, "b": INTERVAL},
            "total": {"a": INTERVAL, "b": INTERVAL},
            "second": {"a": {"b": INTERVAL}},
            **{kind: {"a": INTERVAL} for kind in ("shapley", "full_first", "independent_total")},
            "intervals": {"mean": ENDS, "std": ENDS, "quantiles": {"0.05": ENDS}},
            "noise": type(None),
        },
        "v": {"mean": float, "std": float, "quantiles": type(None)},
    },
}


def study(names="ab", **tables):
    inputs = dict.fromkeys(names, DISTRIBUTIONS[0])
    return Study(**{"inputs": inputs, "simulator": {"outputs": ["y"]}} | tables)


@pytest.mark.parametrize(("name", "home"), HOMES.items())
def test_names_stay_importable(name, home):
    assert name in prefect_uq.__all__
    assert resolve_name(f"{home}:{name}") is getattr(prefect_uq, name)


def test_kinds_of_the_public_objects():
    assert issubclass(prefect_uq.InputError, ValueError)
    assert issubclass(prefect_uq.CampaignError, RuntimeError)
    assert isinstance(prefect_uq.run_campaign, Flow)
    assert prefect_uq.run_campaign.name == "prefect-uq"
    classes = [getattr(samplers, name) for name in samplers.__all__ if name[0].isupper()]
    assert all(issubclass(engine, qmc.QMCEngine) for engine in classes)


@pytest.mark.parametrize(("name", "arguments"), SIGNATURES.items())
def test_released_calls_keep_their_meaning(name, arguments):
    """Old arguments keep their names, places and defaults, and new ones are optional."""
    found = resolve_name(f"prefect_uq.{name}")
    now = inspect.signature(found.__init__ if inspect.isclass(found) else found).parameters
    now = {key: parameter for key, parameter in now.items() if key != "self"}
    released = inspect.signature(eval(f"lambda {arguments}: None")).parameters
    for place, (key, old) in enumerate(released.items()):
        assert old.default is old.empty or now[key].default == old.default
        assert now[key].kind in (old.kind, old.POSITIONAL_OR_KEYWORD)
        assert old.kind != old.POSITIONAL_OR_KEYWORD or list(now)[place] == key
    assert all(new.default is not new.empty for key, new in now.items() if key not in released)


@pytest.mark.parametrize("line", COMMAND_LINES)
def test_command_lines_parse(line):
    command = app.parse_args(line.split(), exit_on_error=False)[0]
    assert command.__name__.rstrip("_") == line.split()[0]


@pytest.mark.parametrize("spec", DISTRIBUTIONS, ids=lambda spec: spec["distribution"])
def test_distributions(spec):
    assert list(study(inputs={"a": DISTRIBUTIONS[0], "b": spec}).inputs) == ["a", "b"]


@pytest.mark.parametrize(("table", "defaults"), DEFAULTS.items())
def test_defaults(table, defaults):
    assert {key: getattr(getattr(study(), table), key) for key in defaults} == defaults


@pytest.mark.parametrize("tables", TABLES)
def test_study_keys(tables):
    assert study(**tables).model_fields_set >= set(tables)


@pytest.mark.parametrize(("method", "options"), [(m, o) for m in DESIGNS for o in DESIGNS[m]])
def test_design_methods_and_options(method, options):
    design = {"method": method, "size": 16, **options}
    assert study("a" if method == "van_der_corput" else "ab", design=design).design.method == method


def assert_has(found, promised):
    if not isinstance(promised, dict):
        assert type(found) is promised
        return
    for key, part in promised.items():
        assert_has(found[key], part)


@pytest.mark.slow
def test_json_and_the_results_tables(tmp_path, cli):
    tables = '[sensitivity]\nsecond_order = true\nshapley = true\n[simulator]\noutputs = ["y", "v"]'
    tables += '\n[probabilities]\np = { output = "y", above = 0.5 }'
    campaign = Campaign(write(tmp_path, study_toml=TWO_INPUTS + tables))
    points = campaign.ask()
    assert (points.index.name, list(points)) == ("sample", ["a", "b"])
    campaign.tell(points.assign(y=points.a * points.b, v=list(points.to_numpy())))
    result = campaign.result()
    assert_has(result.summary(), SUMMARY)
    assert json.loads(cli("status", "study.toml", "--json")[1]) == result.summary()
    indices = [order + end for order in ("first", "total") for end in ("", "_low", "_high")]
    assert result.to_pandas().index.names == ["output", "input"]
    assert list(result.to_pandas())[:6] == indices
    tree = result.to_xarray()
    assert {"runs", "cv_error", "index_error", "surrogate"} <= set(tree["convergence"])
    stored = {*indices, "second", "second_low", "second_high", "is_group", "mean", "std"}
    assert stored | {"quantiles", "first_by_element", "total_by_element_low"} <= set(
        tree["sensitivity/v"]
    )
    assert list(result.predict({"a": 0.5, "b": 0.5})) == ["y", "v"]
    bounded = result.predict({"a": 0.5, "b": 0.5}, intervals=True)
    assert list(bounded) == ["y", "y_low", "y_high", "v", "v_low", "v_high"]
    assert_has(result.probability("y", below=0.5), INTERVAL)
    assert set(tree["sensitivity/y"]) >= {"shapley", "full_first_low", "independent_total_high"}
    assert set(tree["probabilities"]) >= {
        *("value", "low", "high", "definition", "passed", "is_searched", "is_noisy", "obstacle"),
        *("runs", "probability_error", "next_unit", "next_x", "next_purpose"),
    }
    with pytest.raises(prefect_uq.InputError) as refusal:
        result.plot("?")
    assert all(kind in str(refusal.value) for kind in FIGURES)


def test_what_a_revision_returns(tmp_path):
    campaign = Campaign(study(stop={"max_runs": 8}), tmp_path)
    campaign.tell(campaign.ask().eval("y = a + b"))
    edited = study(inputs={"a": DISTRIBUTIONS[0], "b": DISTRIBUTIONS[0] | {"high": 2}})
    revision = prefect_uq.revise(edited, tmp_path, dry_run=True)
    promised = {"changes": list, "runs_kept": int, "new_runs": int, "notes": list}
    assert_has({name: getattr(revision, name) for name in promised}, promised)


def test_analyse_may_be_spelt_with_a_z():
    command = app.parse_args(["analyze", "TABLE", "--output", "A"], exit_on_error=False)[0]
    assert command.__name__ == "analyse"


@pytest.mark.parametrize(
    ("y", "state", "status"),
    [
        (lambda points: points.a + points.b, "converged", 0),
        (lambda points: points.a.where(points.a < 0.25), "failed", 1),
        (lambda points: np.sin(99 * points.a), "budget_exhausted", 3),
    ],
)
@pytest.mark.slow
def test_states_and_exit_statuses(tmp_path, cli, y, state, status):
    """Status 130 needs a signal and "stalled" many runs: see tests/flows and tests/questions."""
    tables = '[stop]\nmax_runs = 16\n[simulator]\nfunction = "m.py:f"'
    path = write(tmp_path, study_toml=TWO_INPUTS + tables, m_py="def f(a, b): ...")
    campaign = Campaign(path)
    points = campaign.ask()
    assert campaign.result().summary()["state"] == "in_progress"
    campaign.tell(points.assign(y=y))
    assert campaign.result().summary()["state"] == state
    found, out, _ = cli("run", path, "--json")
    assert (found, json.loads(out)["state"]) == (status, state)
    assert cli("run", "missing.toml")[0] == 2
