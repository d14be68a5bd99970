"""Writing and reading the store's groups `calibration` and `calibration_outputs`."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
import xarray as xr
from pydantic import BaseModel

from prefect_uq.arrays import Floats
from prefect_uq.questions.calibration.runs import POSTERIOR
from prefect_uq.questions.protocol import AimedPoints
from prefect_uq.store.store import Store

# The group with the draws, the history of their error, the next runs and the `Findings`.
GROUP = "calibration"
# The group that has one for each output, with its statistics after the data and its measurements.
OUTPUTS = "calibration_outputs"
# The dimension of an output's measurements, named so as not to clash with one of its own.
MEASURED = "measured_value"
# The probabilities of the quantiles that are given of each input and output.
QUANTILES = (0.01, 0.025, 0.05, 0.25, 0.5, 0.75, 0.95, 0.975, 0.99)


class Accuracy(BaseModel):
    """The posterior's error and its parts; see inference/accuracy.py."""

    error: float
    emulator: float
    sampling: float
    # None unless the latest runs have tested the posterior.
    held_out: float | None


class Combination(BaseModel):
    inputs: list[str]
    conditional_share: float
    correlation: float


class Mode(BaseModel):
    weight: float
    # The quantiles 5, 50 and 95% of each input that tells the modes apart.
    inputs: dict[str, list[float]]


class Misfit(BaseModel):
    """What an output's residuals show beyond its noise; see inference/discrepancy.py."""

    # Their standard deviation as a multiple of the stated noise, or None if the noise is learnt.
    times_noise: float | None
    correlation: float
    effective_count: float


class Measured(BaseModel):
    """One output's measurements, and how they are fitted."""

    count: int
    description: str
    notes: list[str]
    has_repeats: bool
    misfit: Misfit | None = None


class Residuals(BaseModel):
    rms: float
    # Nash and Sutcliffe's: the share of the measurements' variance that the run explains.
    efficiency: float | None


class BestRun(BaseModel):
    sample: int
    x: list[float]
    residuals: dict[str, Residuals]


class Probability(BaseModel):
    condition: str
    value: float
    low: float
    high: float
    # How far the surrogates' errors may move the probability's normal score.
    error: float = 0.0
    # Whether held-out runs from the distribution after the data have had their say in that.
    is_tested: bool = False

    def is_confirmed(self, tolerance: float) -> bool:
        return self.is_tested and self.error <= tolerance


class NextMeasurement(BaseModel):
    output: str
    # The flat index of the output's element, and its place in words.
    element: int
    place: str
    noise: float
    # The expected share by which each learnt input's standard deviation would fall.
    narrowing: dict[str, float]


class Findings(BaseModel):
    """All of a check that is no array. It is the group's attribute `findings`."""

    # A digest of the measurements and settings, without the runs.
    settings: str
    runs: int = 0
    measured: dict[str, Measured] = {}
    # The code of the reason why more runs would not help, and anything that its advice must add.
    stall_code: str = ""
    stall_detail: str = ""
    # The rest is only set if there is a posterior.
    accuracy: Accuracy | None = None
    learnt: list[str] = []
    uninformed: list[str] = []
    combinations: list[Combination] = []
    modes: list[Mode] = []
    # −1 for each input that is pressed against the low end of its prior, and 1 for the high end.
    edges: dict[str, int] = {}
    best_run: BestRun | None = None
    # Whether the outputs and probabilities after the data have been worked out.
    has_predictions: bool = False
    probabilities: dict[str, Probability] = {}
    # Each output's surrogate error, as a share of its standard deviation after the data.
    output_errors: dict[str, float] = {}
    next_measurements: list[NextMeasurement] = []
    # What the stored next runs are for.
    next_purpose: str = POSTERIOR
    # A digest of the settings, limits and tolerance, and how many runs had been made to test the
    # probabilities when those last changed. Only the later ones count towards the bound on them.
    limit_settings: str = ""
    earlier_prediction_runs: int = 0


@dataclass
class StoredCalibration:
    findings: Findings
    # The number of finished runs, and the posterior's error or NaN, at each check.
    history: tuple[Floats, Floats]
    next_runs: AimedPoints | None = None
    # The draws of each learnt input's x, and of each learnt noise under its own name.
    draws: dict[str, Floats] = field(default_factory=dict)
    outputs: Mapping[str, xr.Dataset] = field(default_factory=dict)

    @classmethod
    def read(cls, store: Store, *, with_outputs: bool = False) -> Self | None:
        if (dataset := store.results.dataset(GROUP)) is None:
            return None
        unit, x = dataset["next_unit"].values, dataset["next_x"].values
        outputs = store.results.datasets([OUTPUTS]) if with_outputs else {}
        findings = Findings(**dataset.attrs["findings"])
        return cls(
            findings,
            (dataset["runs"].values, dataset["posterior_error"].values),
            AimedPoints(unit, x, [findings.next_purpose] * len(x)) if len(x) else None,
            dict(zip(dataset["quantity"].values, dataset["draws"].values.T, strict=True)),
            {path.removeprefix(f"{OUTPUTS}/"): found for path, found in outputs.items()},
        )

    def datasets(self, inputs: int) -> dict[str, xr.Dataset]:
        none = np.zeros((0, inputs))
        unit, x, _ = self.next_runs or (none, none, ())
        draws = np.column_stack(list(self.draws.values())) if self.draws else np.zeros((0, 0))
        variables: dict[str, Any] = {
            "runs": ("check", self.history[0].astype(np.int64)),
            "posterior_error": ("check", self.history[1]),
            "quantity": ("quantity", np.array(list(self.draws), object)),
            "draws": (("draw", "quantity"), draws),
            "next_unit": (("next", "input"), unit),
            "next_x": (("next", "input"), x),
        }
        main = xr.Dataset(variables, attrs={"findings": self.findings.model_dump(mode="json")})
        return {GROUP: main} | {f"{OUTPUTS}/{k}": found for k, found in self.outputs.items()}
