"""What the store's root says of the campaign as a whole."""

import json
from dataclasses import asdict, dataclass, field
from enum import StrEnum
from importlib.metadata import version
from typing import Any, Self

from prefect_uq.store.cases import Case
from prefect_uq.store.runs import Layout

FORMAT_VERSION = 3
_PACKAGES = ("prefect-uq", "numpy", "scipy", "zarr", "xarray", "prefect")


class State(StrEnum):
    IN_PROGRESS = "in_progress"
    CONVERGED = "converged"
    BUDGET_EXHAUSTED = "budget_exhausted"
    STALLED = "stalled"
    FAILED = "failed"


@dataclass(frozen=True)
class Reason:
    """Why a campaign stopped short of converging. It is stored with the state that it explains."""

    code: str
    # The start of a sentence, in which "{runs}" stands for the number of runs.
    outcome: str
    # What to do about it, in whole sentences.
    advice: str = ""


@dataclass
class Metadata:
    """Each field is the root attribute of that name, except that `first_row_ahead` is "horizon"."""

    format_version: int = FORMAT_VERSION
    # The study as resolved, in the form of `as_stored`. Empty until the campaign has begun.
    study: dict[str, Any] = field(default_factory=dict)
    # What the study's measurement files hold; see observations/keeping.py. Stored only if set.
    observations: dict[str, Any] | None = None
    revision: int = 0
    # The revision that began the current design. Later ones that only change outputs keep it.
    series: int = 0
    # By name, the former distributions of inputs that a revision has made constants, and that vary
    # in the runs carried over from before it.
    held: dict[str, Any] = field(default_factory=dict)
    # What the carried runs were drawn from; see analysis/reweighting.py.
    earlier_inputs: list[dict[str, Any]] = field(default_factory=list)
    # Outputs that a revision has added and no run has given yet, so that their shape is a guess.
    open_shapes: list[str] = field(default_factory=list)
    seed: int = 0
    # The design is queued for the simulator in multiples of this many runs.
    step: int = 0
    # The first row of the design that the next convergence check leaves out, while later rows are
    # queued to keep the workers busy.
    first_row_ahead: int | None = None
    # The outputs as one run gives them.
    outputs: dict[str, Layout] = field(default_factory=dict)
    # The cases, in their order in the arrays. This default is stored as null.
    cases: list[Case] = field(default_factory=lambda: [Case()])
    # The study's [cases] as they were before each edit of them. It is stored only if there are any.
    former_cases: list[dict[str, Any]] = field(default_factory=list)
    state: State = State.IN_PROGRESS
    # Why the campaign has stalled or run out of budget, if it has.
    reason: Reason | None = None
    # Why failed runs have ended the campaign, if they have.
    failure: str | None = None
    simulator_version: str | None = None
    # The tag of the flow runs that a deployment makes for this campaign. It is stored only if set.
    flow_run_tag: str | None = None
    # The order in which a Dakota driver has been given the inputs.
    variable_order: list[str] = field(default_factory=list)
    package_versions: dict[str, str] = field(default_factory=dict)

    @classmethod
    def of_new_campaign(cls) -> Self:
        return cls(package_versions={name: version(name) for name in _PACKAGES})

    @classmethod
    def from_attrs(cls, attrs: dict[str, Any]) -> Self:
        """Read the root's attributes, ignoring any that another program has added."""
        meta = cls(**{key: attrs[key] for key in cls.__dataclass_fields__ if key in attrs})
        meta.state, meta.first_row_ahead = State(meta.state), attrs.get("horizon")
        meta.reason = Reason(**attrs["reason"]) if attrs.get("reason") else None
        meta.cases = [Case(**case) for case in attrs.get("cases") or [{}]]
        meta.outputs = {
            name: Layout(**item | {"dims": tuple(item["dims"]), "shape": tuple(item["shape"])})
            for name, item in attrs.get("outputs", {}).items()
        }
        return meta

    def to_attrs(self) -> dict[str, Any]:
        attrs = json.loads(json.dumps(vars(self), default=asdict))
        for layout in attrs["outputs"].values():
            if not layout["formula"]:
                del layout["formula"]
        if self.cases == [Case()]:
            attrs["cases"] = None
        if not self.former_cases:
            del attrs["former_cases"]
        if not self.flow_run_tag:
            del attrs["flow_run_tag"]
        if self.observations is None:
            del attrs["observations"]
        attrs["horizon"] = attrs.pop("first_row_ahead")
        return attrs

    @property
    def output_specs(self) -> dict[str, dict[str, Any]]:
        """What the study declares of each output that the simulator gives."""
        specs = self.study["simulator"]["outputs"] if self.study else {}
        return {name: spec for name, spec in specs.items() if not spec.get("formula")}

    @property
    def formulas(self) -> dict[str, str]:
        """The formula of each output that the study derives from others."""
        specs = self.study["simulator"]["outputs"] if self.study else {}
        return {name: spec["formula"] for name, spec in specs.items() if spec.get("formula")}
