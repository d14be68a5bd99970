"""The `Study` class, which validates a study whether it comes from a TOML file or from Python."""

from os import PathLike
from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import (
    BeforeValidator,
    Field,
    PlainSerializer,
    PlainValidator,
    PrivateAttr,
    ValidationError,
    model_validator,
)

from prefect_uq import limits
from prefect_uq.errors import InputError, choices, listing
from prefect_uq.formulas import Condition
from prefect_uq.samplers.plans import Plan
from prefect_uq.store.cases import CASE
from prefect_uq.study import salib
from prefect_uq.study.allowed_share import check_allowed_share
from prefect_uq.study.cases import (
    check_cases,
    differing_names,
    inputs_in_case,
    inputs_to_check,
    refuse_constraints_on_cases,
    require_table,
    value_names,
)
from prefect_uq.study.constraints import check_constraints
from prefect_uq.study.derived_inputs import check_derived_values, check_input_formulas
from prefect_uq.study.derived_outputs import check_derived_outputs, output_formulas
from prefect_uq.study.distributions import parse_input
from prefect_uq.study.inputs import Inputs
from prefect_uq.study.observations import Calibration, Observation, check_observations
from prefect_uq.study.plan import plan_for, smallest_step
from prefect_uq.study.section import KeyProblem, Section, check_names, complaints, plain
from prefect_uq.study.settings import (
    ONE_CASE_FIX,
    Correlation,
    Design,
    Execution,
    Limit,
    Sensitivity,
    Stop,
    SurrogateSettings,
)
from prefect_uq.study.simulator import SimulatorSettings
from prefect_uq.study.toml_file import read_tables
from prefect_uq.study.variables import refuse_seeds

# The type of one input: it is parsed by `parse_input`, and serialised as its specification.
_Input = Annotated[Any, PlainValidator(parse_input), PlainSerializer(lambda item: item.spec)]
# The type of one case's values.
_Case = Annotated[dict[str, Any], BeforeValidator(require_table)]
# The default of `stop.max_failed_share` if a limit has crash_counts, so that failures are results.
_FAILED_SHARE_IF_CRASHES_COUNT = 0.9
# The value of `stop.cv_error` or `stop.index_error` if the study sets no tolerance at all.
_DEFAULT_TOLERANCE = 0.05
# If the only tolerance is on probabilities, the initial design need only estimate a slope for each
# input and check it. By default it has at least this many runs: one for each input, and as many
# again, up to this number, for the check.
_MIN_INITIAL_RUNS = 8
# A posterior needs a first surrogate that holds across the prior. By default its initial design has
# at least this many runs...
_MIN_INITIAL_RUNS_TO_CALIBRATE = 16
# ...and this many for each input.
_INITIAL_RUNS_PER_INPUT_TO_CALIBRATE = 2
# The most lines of errors that are reported for a study file.
_MAX_ERROR_LINES = 20


class Study(Section):
    """Uncertain inputs, a simulator, and how far to go.

    The arguments are the study file's tables, as dicts, with a few things that no file can hold.

    Args:
        inputs: Each input's table or frozen SciPy distribution, by name. A SALib problem dict may
            stand for them all.
        simulator: The simulator's table, or a function that takes the inputs by name. For runs
            that you make yourself, give only the outputs, as in ``{"outputs": ["y"]}``.
        **tables: The study file's other entries, such as `seed`, `stop`, `probabilities` and
            `design`. `surrogate` may also be a scikit-learn style regressor.

    Raises:
        InputError: For any mistake, with its key and the fix.

    >>> from scipy import stats
    >>> study = Study(
    ...     inputs={"a": stats.uniform(0, 1), "b": stats.norm(0, 2)},
    ...     simulator=lambda a, b: a * b,
    ...     stop={"index_error": 0.02},
    ... )
    >>> study.stop.max_runs
    512
    """

    inputs: dict[str, _Input]
    simulator: SimulatorSettings
    seed: int | None = Field(default=None, ge=0, lt=2**63)
    design: Design = Design()
    stop: Stop = Stop()
    surrogate: SurrogateSettings = SurrogateSettings()
    sensitivity: Sensitivity = Sensitivity()
    probabilities: dict[str, Limit] = Field(default_factory=dict, max_length=limits.PROBABILITIES)
    correlation: Correlation | None = None
    constraints: dict[str, str] = Field(default_factory=dict, max_length=limits.CONSTRAINTS)
    cases: dict[str, _Case] = Field(default_factory=dict, max_length=limits.CASES)
    observations: dict[str, Observation] = Field(default_factory=dict, max_length=limits.OUTPUTS)
    calibration: Calibration = Calibration()
    execution: Execution = Execution()

    _file: Path | None = PrivateAttr(None)
    _folder: Path = PrivateAttr(default_factory=Path.cwd)
    # The order of Dakota's variables in the stored campaign; see `with_stored_order`.
    _stored_order: list[str] = PrivateAttr(default_factory=list)
    # The contents of the measurement files; see observations/keeping.py.
    _measurement_files: dict[str, Any] | None = PrivateAttr(None)

    def __init__(self, /, inputs: Any = None, simulator: Any = None, **tables: Any) -> None:
        given = {"inputs": inputs, "simulator": simulator, **tables}
        try:
            super().__init__(**_expand({k: v for k, v in plain(given).items() if v is not None}))
        except ValidationError as error:
            raise InputError("\n".join(complaints(error))) from None

    @classmethod
    def from_file(cls, path: str | PathLike[str]) -> Self:
        """Read a study file. Paths in it are relative to its folder."""
        path = Path(path)
        tables = read_tables(path)
        try:
            study = cls(**tables)
        except InputError as error:
            lines = str(error).split("\n")
            raise InputError(
                "\n".join(f"{path}: {line}" for line in lines[:_MAX_ERROR_LINES])
            ) from None
        study._file, study._folder = path, path.absolute().parent
        return study

    @property
    def file(self) -> Path | None:
        """The study file, if the study came from one."""
        return self._file

    @property
    def folder(self) -> Path:
        """The folder that the study's paths are relative to."""
        return self._folder

    @model_validator(mode="after")
    def _check_across_tables(self) -> Self:
        """Check the rules that involve more than one table, and fill in the dependent defaults."""
        check_names(self.inputs, "inputs")
        outputs = self.simulator.all_outputs
        check_names([*self.inputs, *outputs], "simulator.outputs")
        check_names([*self.inputs, *self.sensitivity.groups], "sensitivity.groups")
        check_names(self.probabilities, "probabilities")
        check_names(self.constraints, "constraints")
        if len(self.inputs) + len(value_names(self.cases)) > limits.INPUTS:
            raise KeyProblem("cases", f"the limit is {limits.INPUTS} values and inputs together.")
        check_cases(self.cases, self.inputs, outputs)
        readable = inputs_to_check(self.inputs, self.cases)
        if not (sampled := [name for name, item in self.inputs.items() if item.is_sampled]):
            raise KeyProblem(
                "inputs",
                "has no uncertain input. Add one that is not a constant or seed, or a formula.",
            )
        lists = {f"sensitivity.groups.{k}": v for k, v in self.sensitivity.groups.items()}
        if self.correlation:
            lists["correlation.inputs"] = self.correlation.inputs
        if self.calibration.inputs:
            lists["calibration.inputs"] = self.calibration.inputs
        for place, names in lists.items():
            if not names:
                raise KeyProblem(place, "is empty. Name its inputs.")
            for name in names:
                if name not in sampled:
                    hint = choices(name, sampled, "uncertain inputs")
                    raise KeyProblem(place, f"{name!r} is not an uncertain input. {hint}")
        if self.simulator.deployment and self.execution.runner != "local":
            raise KeyProblem(
                "execution.runner",
                "is not for a deployment, whose work pool makes the runs. Remove it.",
            )
        if (order := self.simulator.dakota.variables) and sorted(order) != sorted(readable):
            odd = listing(map(repr, sorted(set(order) ^ set(readable)))) or "a repeated name"
            raise KeyProblem(
                "simulator.dakota.variables", f"must list every input once, but differs in {odd}."
            )
        self._check_calibration()
        check_input_formulas(readable, outputs)
        refuse_constraints_on_cases(self.constraints, differing_names(self.inputs, self.cases))
        check_constraints(self.constraints, readable, outputs)
        check_allowed_share(inputs := inputs_of(self))
        for in_one_case in inputs.each_case():
            check_derived_values(in_one_case)
        variables, unshaped = check_derived_outputs(
            self.simulator.derived_outputs, readable, self.simulator.outputs
        )
        for place, name in named_outputs(self) if self.simulator.outputs else ():
            if name not in outputs:
                hint = choices(name, outputs, "outputs")
                raise KeyProblem(place, f"{name!r} is not an output. {hint}")
        for name, limit in self.probabilities.items():
            if limit.when:
                if self.cases and CASE in limit.condition.names:
                    problem = f"cannot read a case's name. {ONE_CASE_FIX}"
                    raise KeyProblem(f"probabilities.{name}.when", problem)
                try:
                    refuse_seeds(limit.condition.names, self.inputs)
                    limit.condition.check(variables, unshaped)
                except InputError as error:
                    raise KeyProblem(f"probabilities.{name}.when", str(error)) from None
        if self.stop.probability_error and not self.probabilities:
            raise KeyProblem(
                "stop.probability_error",
                "has nothing to apply to. Add a [probabilities] table, with a line such as "
                'failure = { output = "stress", above = 235e6 }.',
            )
        self._fill_dependent_defaults(inputs)
        least = smallest_step(plan_of(self), self.sensitivity, inputs) * runs_per_sample(self)
        if 0 < self.stop.max_runs < least:
            cases = f" in its {len(self.cases)} cases" * (len(self.cases) > 1)
            raise KeyProblem(
                "stop.max_runs",
                f"is {self.stop.max_runs}, but this design's smallest step has {least} runs"
                f"{cases}. Raise it, or make it 0 to use imported runs alone.",
            )
        return self

    def _check_calibration(self) -> None:
        check_observations(self.observations, self.inputs, self.cases)
        keys = {
            "stop.posterior_error": self.stop.posterior_error,
            "calibration.inputs": self.calibration.inputs,
        }
        for key in (key for key, value in keys.items() if value and not self.observations):
            raise KeyProblem(
                key,
                "has nothing to apply to. Add an [observations] table, with a line such as "
                "peak = { value = 12.3, noise = 0.2 }.",
            )

    def _fill_dependent_defaults(self, inputs: Inputs) -> None:
        """Set the defaults that depend on other settings, such as the tolerance.

        They are written into the study, although it is frozen, so that the campaign stores them.
        """
        if counts_crashes(self) and "max_failed_share" not in self.stop.model_fields_set:
            share = {"max_failed_share": _FAILED_SHARE_IF_CRASHES_COUNT}
            object.__setattr__(self, "stop", self.stop.model_copy(update=share))
        stop, design = self.stop, self.design
        if stop.cv_error or stop.index_error:
            return
        is_direct = self.sensitivity.method == "direct"
        if not stop.aims_runs:
            # cv_error is no use for the direct method, which has no surrogate, or for a simulator
            # with a seed input, whose noise keeps that error from falling.
            criterion = "index_error" if is_direct or inputs.seeds else "cv_error"
            object.__setattr__(
                self, "stop", stop.model_copy(update={criterion: _DEFAULT_TOLERANCE})
            )
            return
        is_sized = "initial_groups" in design.model_fields_set or design.method != "grouped_lhs"
        needs_noise = inputs.seeds and stop.probability_error
        if not (is_sized or is_direct or needs_noise or stop.outputs):
            runs = max(_MIN_INITIAL_RUNS, inputs.d + min(inputs.d, _MIN_INITIAL_RUNS))
            if stop.posterior_error:
                per_input = _INITIAL_RUNS_PER_INPUT_TO_CALIBRATE * inputs.d
                runs = max(runs, _MIN_INITIAL_RUNS_TO_CALIBRATE, per_input)
            groups = {"initial_groups": -(-runs // design.group_size)}
            object.__setattr__(self, "design", design.model_copy(update=groups))


def runs_per_sample(study: Study) -> int:
    return len(study.cases) or 1


def in_case(study: Study, case: str | None = None) -> Study:
    """Return the study without cases that one case is, by default the first.

    The simulator is the same in every case, so it is set up from the first.
    """
    if not study.cases:
        return study
    inputs = inputs_in_case(study.inputs, study.cases, case or next(iter(study.cases)))
    return study.model_copy(update={"inputs": inputs, "cases": {}})


def counting_samples(study: Study) -> Study:
    """Return the study with `max_runs` and `min_runs` in samples, in which the questions count."""
    stop, runs = study.stop, runs_per_sample(study)
    least = stop.min_runs and -(-stop.min_runs // runs)
    stop = stop.model_copy(update={"max_runs": stop.max_runs // runs, "min_runs": least})
    return study.model_copy(update={"stop": stop})


def counts_crashes(study: Study) -> bool:
    """Tell whether a failed run is a result, since it violates a limit."""
    return any(limit.crash_counts for limit in study.probabilities.values())


def named_outputs(study: Study) -> list[tuple[str, str]]:
    """Return (setting, output name) for each output that a key outside [simulator] names.

    The names in a formula are not among them, since they may be inputs or dimensions too.
    """
    named = [("stop.outputs", name) for name in study.stop.outputs]
    for name, limit in study.probabilities.items():
        if limit.output is not None:
            named.append((f"probabilities.{name}.output", limit.output))
    return named + [(f"observations.{name}", name) for name in study.observations]


def read_by_formulas(study: Study) -> set[str]:
    """Return the inputs that a formula or condition reads. The simulator need not take these."""
    readers = [item.formula for item in study.inputs.values()]
    readers += output_formulas(study.simulator.derived_outputs).values()
    readers += map(Condition.parse, study.constraints.values())
    readers += [limit.condition for limit in study.probabilities.values()]
    return {name for reader in readers if reader for name in reader.names if name in study.inputs}


def inputs_of(study: Study, held: dict[str, Any] | None = None) -> Inputs:
    """Return the study's inputs with their correlation, constraints and groups.

    `held` comes from the stored campaign. It names the inputs that are now constant but varied in
    earlier runs, and gives the former distribution of each in the study file's form.
    """
    parsed = {name: parse_input(spec) for name, spec in (held or {}).items()}
    differing = differing_names(study.inputs, study.cases)
    shared = {name: item for name, item in study.inputs.items() if name not in differing}
    cases = {name: inputs_in_case(study.inputs, study.cases, name) for name in study.cases}
    return Inputs(shared, study.correlation, study.sensitivity, parsed, study.constraints, cases)


def plan_of(study: Study, seed: int = 0) -> Plan:
    """Return the design's sampling plan. Its numbers of runs do not depend on `seed`."""
    return plan_for(study.design, study.sensitivity, inputs_of(study), seed)


def _expand(given: dict[str, Any]) -> dict[str, Any]:
    """Rewrite the shorthands that `Study` accepts as the tables of a study file.

    The shorthands are a function as `simulator`, a regressor as `surrogate`, and a SALib problem as
    `inputs`. This also refuses too many inputs, and dotted names that lack quotes.
    """
    if callable(given.get("simulator")):
        given["simulator"] = {"function": given["simulator"]}
    if hasattr(given.get("surrogate"), "fit"):
        given["surrogate"] = {"method": given["surrogate"]}
    if salib.is_problem(problem := given.get("inputs", {})):
        try:
            given["inputs"], groups = salib.from_problem(problem)
        except ValueError as error:
            raise InputError(f"inputs: {error}") from None
        if isinstance(sensitivity := given.get("sensitivity", {}), dict):
            given["sensitivity"] = {"groups": groups} | sensitivity
        if problem.get("outputs") and isinstance(simulator := given.get("simulator", {}), dict):
            given["simulator"] = {"outputs": problem["outputs"]} | simulator
    if isinstance(inputs := given.get("inputs"), dict):
        if len(inputs) > limits.INPUTS:
            raise InputError(
                f"inputs: there are {len(inputs):,}, and the limit is {limits.INPUTS}."
            )
        _refuse_unquoted_dots(inputs)
    return given


def _refuse_unquoted_dots(inputs: dict[str, Any]) -> None:
    """Raise `InputError` if an input's name has a dot and was written without quotes.

    TOML reads the unquoted name body.mass as a table `body` that contains a table `mass`.
    """
    for name, spec in inputs.items():
        is_nested = isinstance(spec, dict) and all(isinstance(v, dict) for v in spec.values())
        if is_nested and spec.keys() - {"quantiles"}:
            dotted = f"{name}.{next(iter(spec))}"
            raise InputError(f'inputs.{dotted}: a name with a dot needs quotes. Write "{dotted}".')
