"""Analytic studies for the what-if part, and their truth for any choice by plain Monte Carlo.

The truth moves and rejects draws of the model itself, where the page weighs draws of a surrogate.
"""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from helpers import manual
from scipy import stats

from prefect_uq import Campaign
from prefect_uq.questions.answers import Answers
from prefect_uq.report.page import write_report

LEVELS = np.array([0.05, 0.5, 0.95])
NORMAL, UNIFORM = stats.norm(), stats.uniform()
TIMES = np.linspace(0, 1, 20)


@dataclass
class Problem:
    """`model` gives the outputs. `truth` adds what else the page shows, and where limits hold."""

    laws: dict
    model: Callable
    truth: Callable
    tables: dict
    more_inputs: dict = field(default_factory=dict)
    outputs: tuple | dict = ("y",)
    # The correlation of the first two inputs, which are standard normal.
    correlation: float = 0.0

    def report(self, folder, seed=0):
        study = manual(self.laws | self.more_inputs, self.outputs, seed=seed, **self.tables)
        campaign = Campaign(study, folder)
        while len(points := campaign.ask()):
            found = self.model(**{name: points[name].to_numpy() for name in points})
            told = pd.DataFrame({k: list(y) for k, y in found.items()}, index=points.index)
            campaign.tell(told.assign(case=points["case"]) if "case" in points else told)
        return write_report(Answers.read(folder))

    def draws(self, choice, n=400_000, **fixed):
        rng, x = np.random.default_rng(1), {}
        for name, law in self.laws.items():
            setting, mean = choice.get(name, {}), law.mean()
            offsets = (law.rvs(n, rng) - mean) * setting.get("spread", 100) / 100
            x[name] = mean + offsets + setting.get("shift", 0)
        if rho := self.correlation:
            first, second = list(x)[:2]
            if choice.get(second, {}).keys() & {"spread", "shift"}:
                first, second = second, first
            x[second] = rho * x[first] + np.sqrt(1 - rho**2) * rng.standard_normal(n)
        for name, spec in self.more_inputs.items():
            if "values" in spec:
                x[name] = rng.choice(spec["values"], n)
            elif spec.get("distribution") == "seed":
                x[name] = rng.integers(1, 2**31, n)
        x |= self.model(**x, **fixed)
        x |= self.truth(**x)
        kept = x.get("allowed", np.ones(n, bool))
        for name, setting in choice.items():
            if "category" in setting:
                kept &= x[name] == setting["category"]
            else:
                low, high = setting.get("from", -np.inf), setting.get("to", np.inf)
                kept &= (low <= x[name]) & (x[name] <= high)
        return {name: values[kept] for name, values in x.items()}


def comparisons(page, draws):
    """Yield each number that a page shows, and whether its interval holds the truth of `draws`."""
    for name, shown in page.chances().items():
        if not isinstance(shown, str):
            p, n = draws[name].mean(), len(draws[name])
            yield name, shown, p, shown.holds(p, 3 * np.sqrt(p * (1 - p) / n) + 3 / n)
    for name, row in page.quantiles().items():
        if not isinstance(row[0], str):
            reach = 3 * np.sqrt(LEVELS * (1 - LEVELS) / len(draws[name]))
            ends = np.quantile(draws[name], [LEVELS - reach, LEVELS, LEVELS + reach])
            for shown, (low, truth, high) in zip(row, ends.T, strict=True):
                yield name, shown, truth, shown.low <= high and low <= shown.high


def _mixed(a, b, c, alloy, **_):
    y = 2 * a * b + c + 0.8 * (alloy == "brass")
    return {"y": y, "curve": np.outer(b, np.sin(3 * TIMES)) + np.outer(a, TIMES) + c[:, None] / 4}


def _mixed_truth(a, b, c, y, curve, **_):
    reductions = {"highest": curve.max(1), "average": curve.mean(1), "lowest": curve.min(1)}
    found = {"gap": b - a, "reserve": 5 - y, "out": (y > 4.5) | ((y < 0) & (a < 0.5))}
    return found | {f"curve, {name}": values for name, values in reductions.items()}


def _noisy(a, b, seed):
    return {"y": a + (0.1 + 0.8 * b) * NORMAL.ppf((seed * 0.6180339887) % 1)}


_SURE = {"probability_error": 0.1, "index_error": 0.05, "max_runs": 100}
PROBLEMS = {
    "smooth": Problem(
        {"a": UNIFORM, "b": stats.lognorm(0.25), "c": NORMAL},
        _mixed,
        _mixed_truth,
        {"probabilities": {"out": {"when": "y > 4.5 or (y < 0 and a < 0.5)"}}, "stop": _SURE},
        {
            "alloy": {"distribution": "categorical", "values": ["steel", "brass"]},
            "gap": {"formula": "b - a"},
        },
        {"y": {}, "curve": {}, "reserve": {"formula": "5 - y"}},
    ),
    "dependent": Problem(
        {"a": NORMAL, "b": NORMAL, "c": UNIFORM, "d": UNIFORM},
        lambda a, b, c, d: {"y": a + np.exp(b / 3) + 2 * c - d},
        lambda c, d, y, **_: {"allowed": c + d < 1.2, "high": y > 5},
        {
            "correlation": {"inputs": ["a", "b"], "matrix": [[1, 0.7859], [0.7859, 1]]},
            "constraints": {"sum": "c + d < 1.2"},
            "probabilities": {"high": {"output": "y", "above": 5}},
            "sensitivity": {"shapley": False},
            "stop": _SURE,
        },
        correlation=0.8,
    ),
    "noisy": Problem(
        {"a": NORMAL, "b": UNIFORM},
        _noisy,
        lambda y, **_: {"high": y > 1.5},
        {
            "probabilities": {"high": {"output": "y", "above": 1.5}},
            "design": {"size": 192},
            "stop": {"max_runs": 192},
        },
        {"seed": {"distribution": "seed"}},
    ),
    "rough": Problem(
        {"a": UNIFORM, "b": UNIFORM, "c": NORMAL},
        lambda a, b, c: {
            "y": np.sin(14 * a * b) + c / 3 + 2 * (a + b > 1.4),
            "spill": np.maximum(c + a - 1, 0) ** 2,
        },
        lambda spill, **_: {"spills": spill > 0},
        {"probabilities": {"spills": {"output": "spill", "above": 0}}, "stop": {"max_runs": 40}},
        outputs=("y", "spill"),
    ),
    "failing": Problem(
        {"a": UNIFORM, "b": NORMAL},
        lambda a, b: {"y": np.where(a > 0.8, np.nan, 3 * a + b)},
        lambda a, b, **_: {"y": 3 * a + b, "lost": (a > 0.8) | (3 * a + b < -1)},
        {
            "probabilities": {"lost": {"output": "y", "below": -1, "crash_counts": True}},
            "design": {"size": 64},
            "stop": {"max_runs": 64},
        },
    ),
}
