"""How far a campaign is from its targets, and how many more runs they may take."""

from dataclasses import dataclass

import numpy as np
import xarray as xr

from prefect_uq.analysis.stopping import criteria
from prefect_uq.study.settings import Stop


@dataclass(frozen=True)
class Standing:
    """The last check's worst error against its target, and the runs it may take to get there."""

    runs: int
    criterion: str
    output: str
    error: float
    target: float
    runs_needed: int | None

    def __str__(self) -> str:
        if not np.isfinite(self.error):
            return f"no {self.criterion} for {self.output} yet"
        text = f"{self.criterion} of {self.output} is {self.error:.3g}, target {self.target:g}"
        return text + (f"; about {self.runs_needed:,} more runs" if self.runs_needed else "")


def standing(history: xr.Dataset | None, stop: Stop) -> Standing | None:
    if history is None or "runs" not in history:
        return None
    runs, options = history["runs"].values, []
    for criterion, target in criteria(stop).items():
        for output in history["output"].values:
            errors = history[criterion].sel(output=output).values
            needed = _runs_needed(runs, errors, target)
            options.append(Standing(int(runs[-1]), criterion, output, errors[-1], target, needed))
    return max(options, key=lambda option: np.nan_to_num(option.error / option.target, nan=-1))


def _runs_needed(runs: np.ndarray, errors: np.ndarray, target: float) -> int | None:
    """Extend the recent power law, or 1/n at first. One that hardly falls says nothing."""
    recent = (4 * runs >= runs[-1]) & (errors > 0)
    if not errors[-1] > target:
        return None
    slope = (
        np.polyfit(np.log(runs[recent]), np.log(errors[recent]), 1)[0] if recent.sum() > 1 else -1
    )
    if slope > -0.2 or (growth := np.log(target / errors[-1]) / max(slope, -3)) > 10:
        return None
    return max(1, int(float(f"{runs[-1] * np.expm1(growth):.2g}")))
