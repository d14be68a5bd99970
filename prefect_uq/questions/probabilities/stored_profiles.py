"""Writing and reading the store's `violations` group, so that the report need fit no surrogate."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from prefect_uq.cores import in_parallel
from prefect_uq.questions.probabilities.draws import SideDraws
from prefect_uq.questions.probabilities.estimate import LimitEstimate
from prefect_uq.questions.probabilities.profile import OutputCurve, Profile, profile_of
from prefect_uq.questions.probabilities.stored import definition_of
from prefect_uq.store.store import Store
from prefect_uq.study.settings import Limit

# It has a group for each limit, named by its number.
PROFILES = "violations"
# The fields of `SideDraws` that are stored as attributes.
_ATTRIBUTES = ("is_complete", "low_factor", "high_allowance")


def profile_datasets(estimates: Mapping[str, LimitEstimate]) -> dict[str, xr.Dataset]:
    """Work out each limit's profile, and lay them out by their path in the store."""
    profiles = in_parallel(profile_of, list(estimates.values()))
    return {
        f"{PROFILES}/{k}": _dataset(profile).assign(definition=_text(estimate.event.limit))
        for k, (estimate, profile) in enumerate(zip(estimates.values(), profiles, strict=True))
    }


def _text(limit: Limit) -> tuple[str, Any]:
    return "text", np.array([definition_of(limit)], object)


def _dataset(profile: Profile | None) -> xr.Dataset:
    if not profile:
        return xr.Dataset()
    draws, likeliest = profile.draws, np.reshape(profile.likeliest, (-1, len(profile.medians)))
    variables: dict[str, Any] = {
        "drivers": ("input", profile.drivers),
        "medians": ("input", profile.medians),
        "likeliest": (("region", "input"), likeliest),
        "shares": ("region", np.array(profile.shares, float)),
        "scores": (("draw", "input"), draws.u),
        "weights": ("draw", draws.weights),
        "sides": ("draw", draws.sides),
    }
    if curve := profile.curve:
        variables["levels"] = ("level", curve.levels)
        variables["exceedance"] = (("end", "level"), curve.probabilities)
    return xr.Dataset(variables, attrs={key: getattr(draws, key) for key in _ATTRIBUTES})


def read_profiles(store: Store, limits: Mapping[str, Limit]) -> dict[Limit, Profile | None]:
    """Return what is stored for each limit that has not been edited since. None is no profile."""
    stored = {one["definition"].item(): one for one in store.results.datasets([PROFILES]).values()}
    return {
        limit: _profile(stored[definition_of(limit)])
        for limit in limits.values()
        if definition_of(limit) in stored
    }


def _profile(dataset: xr.Dataset) -> Profile | None:
    if "drivers" not in dataset:
        return None
    found = {name: variable.values for name, variable in dataset.items()}
    attributes = (dataset.attrs[key] for key in _ATTRIBUTES)
    return Profile(
        curve=OutputCurve(found["levels"], found["exceedance"]) if "levels" in found else None,
        drivers=found["drivers"],
        medians=found["medians"],
        likeliest=list(found["likeliest"]),
        shares=found["shares"].tolist(),
        draws=SideDraws(found["scores"], found["weights"], found["sides"], *attributes),
    )
