"""The study's optional tables, such as [design] and [stop]. docs/study-file.md has their keys."""

import datetime
import re
from typing import Any, Literal, Self

import numpy as np
from pydantic import (
    ConfigDict,
    Field,
    ValidationInfo,
    field_serializer,
    field_validator,
    model_serializer,
    model_validator,
)

from prefect_uq import limits
from prefect_uq.errors import InputError, guess, listing
from prefect_uq.formulas import Condition, Formula
from prefect_uq.samplers.correlation import copula_matrix
from prefect_uq.study.section import KeyProblem, Section, refuse_unknown_keys

# The names that `surrogate.method` accepts.
_SURROGATES = ("auto", "thin_plate", "kriging", "polynomial_chaos")
# With an eigenvalue below this, rounding can break a correlation matrix's Cholesky factorisation.
MIN_EIGENVALUE = 1e-10
# Options of sbatch that a study may not set, because they conflict with one job for each run.
_RESERVED_SBATCH_OPTIONS = {
    "array",
    "chdir",
    "help",
    "test-only",
    "usage",
    "version",
    "wait",
    "wrap",
}


class Design(Section):
    """The [design] table. Any other key is an option of the design method, which checks it."""

    model_config = ConfigDict(extra="allow")

    method: str = "grouped_lhs"
    group_size: int = Field(default=8, ge=1, le=limits.GROUP_SIZE)
    initial_groups: int = Field(default=4, ge=1, le=limits.RUNS)
    groups_per_step: Any = "auto"
    size: int | None = Field(default=None, ge=1, le=limits.RUNS)

    @field_validator("groups_per_step")
    @classmethod
    def _is_step(cls, value: Any) -> Any:
        if value in ("auto", "double") or (type(value) is int and value > 0):
            return value
        raise ValueError(f'must be "auto", "double" or a whole number above 0, but is {value!r}.')

    @model_validator(mode="after")
    def _refuse_misspelt_keys(self) -> Self:
        """Refuse a key that resembles one of the table's own, since it is probably a typo."""
        for key in self.options:
            if hint := guess(
                key, [name for name in Design.model_fields if "_" in name] + ["method"]
            ):
                raise KeyProblem(key, f"unknown key.{hint}")
        return self

    @property
    def options(self) -> dict[str, Any]:
        """The keys that are passed on to the design method."""
        return dict(self.model_extra or {})

    @property
    def first_size(self) -> int:
        """The number of rows in the campaign's first step."""
        return self.size or self.group_size * self.initial_groups


class Criteria(Section):
    """The accuracy at which to stop, for all outputs or, under [stop.outputs], for one."""

    cv_error: float | None = Field(default=None, gt=0)
    index_error: float | None = Field(default=None, gt=0)


class Stop(Criteria):
    """The [stop] table: the accuracy to aim for, and the limits on the number of runs."""

    probability_error: float | None = Field(default=None, gt=0, lt=1)
    posterior_error: float | None = Field(default=None, gt=0)
    min_runs: int | None = Field(default=None, ge=0, le=limits.RUNS)
    max_runs: int = Field(default=512, ge=0, le=limits.RUNS)
    max_failed_share: float = Field(default=0.5, ge=0, le=1)
    on_stall: bool = True
    outputs: dict[str, Criteria] = Field(default_factory=dict, max_length=limits.OUTPUTS)

    @property
    def aims_runs(self) -> bool:
        """Whether there is a target that is reached by aimed runs, and not by the design."""
        return bool(self.probability_error or self.posterior_error)

    @field_serializer("outputs")
    def _given_criteria(self, outputs: dict[str, Criteria]) -> dict[str, dict[str, float]]:
        """Serialise only the criteria that each output sets."""
        return {name: own.model_dump(exclude_none=True) for name, own in outputs.items()}

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if (self.min_runs or 0) > self.max_runs > 0:
            raise KeyProblem(
                "min_runs", f"is {self.min_runs}, but max_runs is {self.max_runs}. Raise max_runs."
            )
        return self


# What to do in place of naming a case in a limit.
ONE_CASE_FIX = (
    "A limit applies to every case, and its probability in each is given too. To limit one case "
    'alone, test its values, as in when = "y > 1 and T == 350".'
)


def _names_in(text: str) -> frozenset[str]:
    """Return the names that a text reads, or none if it is no formula."""
    try:
        return Formula.parse(text).names
    except InputError:
        return frozenset()


class Limit(Section):
    """An entry of [probabilities]: a limit on one side of one output, or a condition.

    A run violates the limit if any element of the output is strictly greater than `above`, or
    strictly less than `below`, or if the formula `when` holds. With `crash_counts`, a failed run
    violates it too. `side`, `sign` and `level` are only for a limit that has an `output`.
    """

    output: str | None = None
    above: float | None = None
    below: float | None = None
    when: str | None = None
    crash_counts: bool = False

    @model_validator(mode="before")
    @classmethod
    def _refuse_unknown_keys(cls, given: Any) -> Any:
        if isinstance(given, dict) and "case" in given:
            raise KeyProblem("case", f"unknown key. {ONE_CASE_FIX}")
        return refuse_unknown_keys(cls, given)

    @field_validator("above", "below", mode="before")
    @classmethod
    def _is_no_formula(cls, level: Any, info: ValidationInfo) -> Any:
        if isinstance(level, str) and _names_in(level):
            output = Condition.comparing(info.data.get("output") or "y", ">", 0).text[:-4]
            sign = ">" if info.field_name == "above" else "<"
            raise ValueError(
                f"must be a number, but is {level!r:.60}. To compare with a name or a formula, "
                f'write when = "{output} {sign} {level:.60}" in place of output and '
                f"{info.field_name}."
            )
        return level

    @field_validator("when")
    @classmethod
    def _is_condition(cls, text: str | None) -> str | None:
        return None if text is None else Condition.parse(text).text

    @model_validator(mode="after")
    def _has_one_form(self) -> Self:
        if self.when is not None:
            keys = [key for key in ("output", "above", "below") if getattr(self, key) is not None]
            if keys:
                raise ValueError(
                    f"has both when and {keys[0]}. Write the whole condition in when, or use "
                    "output with above or below."
                )
        elif self.above is None and self.below is None:
            raise ValueError(
                "has no limit. Add above = or below =, with a number, or replace output by a "
                'condition such as when = "stress > strength".'
            )
        elif self.output is None:
            raise KeyProblem("output", "is missing. Add it.")
        elif self.above is not None and self.below is not None:
            outside = " or ".join(
                Condition.comparing(self.output, operator, level).text
                for operator, level in (("<", self.below), (">", self.above))
            )
            inside = " and ".join(
                Condition.comparing(self.output, operator, level).text
                for operator, level in ((">", self.above), ("<", self.below))
            )
            when = outside if self.below <= self.above else inside
            raise ValueError(
                f'has both above and below. For a limit with two sides, write when = "{when}" '
                "in place of the three keys."
            )
        return self

    @model_serializer
    def _given_keys(self) -> dict[str, Any]:
        """Serialise only the keys that are set."""
        keys: dict[str, Any] = (
            {"when": self.when} if self.when else {"output": self.output, self.side: self.level}
        )
        return keys | {"crash_counts": True} if self.crash_counts else keys

    @property
    def condition(self) -> Condition:
        """The condition under which a finished run violates the limit, in either form."""
        if self.output is None:
            return Condition.parse(self.when or "")
        return Condition.comparing(self.output, ">" if self.sign > 0 else "<", self.level)

    @property
    def side(self) -> str:
        """The key that is set, which is "above" or "below"."""
        return "below" if self.above is None else "above"

    @property
    def sign(self) -> int:
        """1 for `above` and -1 for `below`, so that ``sign * (y - level) > 0`` is a violation."""
        return -1 if self.above is None else 1

    @property
    def level(self) -> float:
        """The value of the limit, in the output's units."""
        return float(getattr(self, self.side))


class SurrogateSettings(Section):
    """The [surrogate] table. In Python, `method` may also be an object with fit and predict."""

    method: Any = "auto"
    smoothing: float = Field(default=0.0, ge=0)

    @field_validator("method")
    @classmethod
    def _is_method(cls, value: Any) -> Any:
        if isinstance(value, str):
            if value in _SURROGATES or value.startswith("<python>:"):
                return value
        elif hasattr(value, "fit") and hasattr(value, "predict") and not isinstance(value, type):
            return value
        raise ValueError(
            f"must be one of {listing(_SURROGATES)}, or in Python an object with fit and predict "
            f"methods, but is {value!r:.60}.{guess(value, _SURROGATES)}"
        )

    @field_serializer("method")
    def _method_name(self, value: Any) -> str:
        """Serialise a user's regressor as "<python>:" and its repr.

        A repr that contains a memory address would differ between runs, so the class's name is used
        in its place.
        """
        if isinstance(value, str):
            return value
        text = repr(value)
        return f"<python>:{type(value).__name__ if ' at 0x' in text else text}"


class Sensitivity(Section):
    """The [sensitivity] table: which indices to estimate, and whether on a surrogate."""

    method: Literal["surrogate", "direct"] = "surrogate"
    second_order: bool = False
    shapley: bool | None = None
    groups: dict[str, list[str]] = Field(default_factory=dict, max_length=limits.INPUTS)


class Correlation(Section):
    """The [correlation] table: Spearman's or Pearson's correlations between the listed inputs."""

    inputs: list[str] = Field(min_length=2)
    matrix: list[list[float]]
    kind: Literal["spearman", "pearson"] = "spearman"

    @model_serializer
    def _given_keys(self) -> dict[str, Any]:
        """Serialise `kind` only if it is not the default, which is how campaigns have it stored."""
        keys = {"inputs": list(self.inputs), "matrix": [list(row) for row in self.matrix]}
        return keys if self.kind == "spearman" else {**keys, "kind": self.kind}

    @model_validator(mode="after")
    def _is_correlation(self) -> Self:
        k = len(self.inputs)
        if len(set(self.inputs)) < k:
            raise KeyProblem("inputs", "names an input twice. List each once.")
        if [len(row) for row in self.matrix] != [k] * k:
            raise KeyProblem("matrix", f"must have {k} rows of {k} numbers, one for each input.")
        matrix = np.array(self.matrix)
        if not (np.allclose(matrix, matrix.T) and np.allclose(matrix.diagonal(), 1)):
            raise KeyProblem("matrix", "must be symmetric, with 1 on its diagonal.")
        # The matching correlation matrix of the Gaussian copula must be positive definite too.
        # For Pearson's correlations it depends on the inputs, and is checked along with them.
        copula = copula_matrix(matrix) if self.kind == "spearman" else matrix
        smallest = min(np.linalg.eigvalsh(m)[0] for m in (matrix, copula))
        if smallest < MIN_EIGENVALUE:
            raise KeyProblem(
                "matrix",
                f"is not positive definite (eigenvalue {smallest:.2g}), so no inputs can have "
                "these correlations together. Move the strongest towards 0.",
            )
        return self


class Execution(Section):
    """The [execution] table: where the runs are made, and how many at once."""

    workers: int | None = Field(default=None, ge=1, le=limits.WORKERS)
    runner: Literal["local", "dask", "slurm"] = "local"
    run_ahead: bool | None = None
    slurm: dict[str, Any] = Field(default_factory=dict)
    setup: list[str] = Field(default_factory=list)
    address: str | None = None
    cluster_class: str | None = None
    cluster_kwargs: dict[str, Any] = Field(default_factory=dict)
    adapt_kwargs: dict[str, Any] = Field(default_factory=dict)

    @property
    def is_remote(self) -> bool:
        """Whether the runs may be made on other machines."""
        return bool(self.address or self.cluster_class or self.runner == "slurm")

    @field_validator("slurm")
    @classmethod
    def _are_long_options(cls, given: dict[str, Any]) -> dict[str, Any]:
        """Check sbatch's options, and return them spelt with hyphens and without leading dashes."""
        options = {key.lstrip("-").replace("_", "-"): value for key, value in given.items()}
        for key, value in options.items():
            if not re.fullmatch(r"[a-z][a-z0-9-]+", key):
                raise KeyProblem(key, "is not a long option of sbatch, such as partition or time.")
            if key in _RESERVED_SBATCH_OPTIONS:
                raise KeyProblem(key, "cannot be used with one job for each run. Remove it.")
            # TOML reads an unquoted 04:00:00 as a time of day.
            if isinstance(value, datetime.time):
                options[key] = value.isoformat()
            elif not isinstance(value, str | int | float):
                raise KeyProblem(key, f"must be text, a number or true, but is {value!r:.60}.")
        return options

    @field_validator("setup", mode="before")
    @classmethod
    def _one_or_many(cls, value: Any) -> Any:
        """Accept a single shell command in place of a list of them."""
        return [value] if isinstance(value, str) else value

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        """Refuse keys that belong to another runner, or that contradict each other."""
        for key in ("slurm", "setup") if self.runner != "slurm" else ():
            if getattr(self, key):
                raise KeyProblem(key, 'needs runner = "slurm". Add it.')
        cluster = [
            k for k in ("cluster_class", "cluster_kwargs", "adapt_kwargs") if getattr(self, k)
        ]
        if self.runner != "dask" and (self.address or cluster):
            raise KeyProblem(cluster[0] if cluster else "address", 'needs runner = "dask". Add it.')
        if self.address and cluster:
            raise KeyProblem(cluster[0], "starts a cluster, but address joins one. Keep one.")
        return self
