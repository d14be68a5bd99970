"""How closely onnxruntime agrees with `predict`: python benchmarks/surrogate_file.py"""

import json
import warnings
from contextlib import redirect_stdout
from io import StringIO
from pathlib import Path
from tempfile import TemporaryDirectory

import common  # noqa: F401 (it turns telemetry off)
import numpy as np
import onnxruntime
import pandas as pd
from tables import header, row

from prefect_uq import Campaign, Study
from prefect_uq.cli import call

MIXED = {
    "a": {"distribution": "uniform", "low": 0, "high": 1},
    "b": {"distribution": "lognormal", "mean": 1, "cov": 0.3},
    "c": {"distribution": "gumbel", "mean": 1, "cov": 0.2},
    "kind": {"distribution": "categorical", "values": ["x", "y", "z"]},
}
DISCRETE = {
    "a": {"distribution": "discrete", "values": [0.1, 0.2, 0.7]},
    "b": {"distribution": "integer", "low": 1, "high": 3},
    "c": {"distribution": "bernoulli", "p": 0.5},
    "kind": MIXED["kind"],
}
POINTS = 10_000


def smooth(a, b, c, shift):
    return np.exp(a * b) / (1 + c) + shift


def curve(a, b, c, shift):
    return np.exp(-np.outer(a + b, np.linspace(0, 2, 50))) * (c + shift)[:, None]


def jump(a, b, c, shift):
    return 2.0 * (a - 0.6 * b > 0) + c + shift


def kink(a, b, c, shift):
    return np.minimum(3 * a - b, 2 * c - 3 * a) + shift


# Each study's inputs, surrogate.method, outputs and number of runs.
STUDIES = [
    (MIXED, "kriging", (smooth, curve), 64),
    (MIXED, "kriging", (smooth,), 512),
    (MIXED, "polynomial_chaos", (smooth, curve), 64),
    (MIXED, "thin_plate", (smooth, curve), 64),
    (MIXED, "auto", (jump, kink), 96),
    (DISCRETE, "auto", (smooth, curve), 256),
]


def finished(inputs, method, models, runs, folder):
    tables = {"design": {"size": runs}, "stop": {"max_runs": runs}, "surrogate": {"method": method}}
    study = Study(inputs, {"outputs": [model.__name__ for model in models]}, seed=0, **tables)
    campaign = Campaign(study, folder)
    while len(points := campaign.ask()):
        shift = points["kind"].map({"x": 0, "y": 0.5, "z": 0.2})
        x = [column.to_numpy(float) for column in (points.a, points.b, points.c, shift)]
        campaign.tell(pd.DataFrame({f.__name__: list(f(*x)) for f in models}, points.index))
    return study, campaign.result()


def compare(inputs, method, models, runs):
    with TemporaryDirectory() as folder:
        campaign, path = Path(folder, "study.uq"), Path(folder, "surrogate.onnx")
        study, result = finished(inputs, method, models, runs, campaign)
        with redirect_stdout(StringIO()):
            assert call(["export", "study.toml", "--dir", str(campaign), "-o", str(path)]) == 0
        session, size = onnxruntime.InferenceSession(path), path.stat().st_size
    rng = np.random.default_rng(0)
    fed = {name: item.quantile(rng.random(POINTS)) for name, item in study.inputs.items()}
    predicted = result.predict({k: study.inputs[k].as_given(x) for k, x in fed.items()})
    outputs = json.loads(session.get_modelmeta().custom_metadata_map["outputs"])
    for (name, about), found in zip(outputs.items(), session.run(None, fed), strict=True):
        expected = np.stack(predicted[name])
        error = (np.abs(found - expected) / expected.std(axis=0)).max()
        row(about["surrogate"], name, about["runs"], f"{error:.0e}", f"{size / 1000:.0f} kB")


if __name__ == "__main__":
    warnings.simplefilter("ignore", UserWarning)
    header("Surrogate", "Output", "Runs", "Largest difference", "The study's file")
    for settings in STUDIES:
        compare(*settings)
