"""The study's [simulator] table."""

import re
from typing import Any, Literal, Self

from pydantic import Field, PrivateAttr, field_serializer, field_validator, model_validator

from prefect_uq.files.text import check_encoding
from prefect_uq.study.outputs import Output, check_output_names
from prefect_uq.study.section import KeyProblem, Section

# The keys that make sense only for a command.
_COMMAND_KEYS = ("protocol", "templates", "copy_files", "link", "keep", "stdin", "env")
# The most commands that one run may have.
_MAX_STEPS = 100
# A name that a shell can export.
_VARIABLE_NAME = re.compile(r"[A-Za-z_][A-Za-z0-9_]*")


class DakotaSettings(Section):
    """What Dakota's input file would say of the driver's files."""

    variables: list[str] | None = None
    format: Literal["standard", "aprepro"] = "standard"
    analysis_components: list[str] = Field(default_factory=list)
    metadata: list[str] = Field(default_factory=list)


class SimulatorSettings(Section):
    """What to run and what it gives. docs/simulators.md has the meaning of each key.

    `outputs` keeps only those that the simulator gives. Any with a formula are set aside as
    `derived_outputs`, and are back among the others when the table is dumped.
    """

    function: Any = None
    command: list[str] | None = Field(default=None, min_length=1)
    outputs: dict[str, Output] = Field(default_factory=dict)
    timeout: float | None = Field(default=None, gt=0, le=1e8)
    retries: int = Field(default=0, ge=0, le=100)
    vectorized: bool = False
    protocol: Literal["json", "dakota"] = "json"
    dakota: DakotaSettings = DakotaSettings()
    templates: dict[str, str] | list[str] = Field(default_factory=dict)
    copy_files: list[str] = Field(default_factory=list, alias="copy")
    link: list[str] = Field(default_factory=list)
    stdin: str | None = None
    sources: list[str] = Field(default_factory=list)
    keep: Literal["all", "failed", "none"] = "all"
    failure_value: list[float] = Field(default_factory=list)
    steps: list[list[str]] | None = Field(default=None, min_length=1, max_length=_MAX_STEPS)
    env: dict[str, str] = Field(default_factory=dict)
    encoding: str | None = None
    deployment: str | None = None

    _derived_outputs: dict[str, Output] = PrivateAttr(default_factory=dict)

    @property
    def derived_outputs(self) -> dict[str, Output]:
        return self._derived_outputs

    @property
    def all_outputs(self) -> dict[str, Output]:
        return self.outputs | self._derived_outputs

    @field_serializer("outputs")
    def _with_derived_outputs(self, _: Any) -> dict[str, Output]:
        return self.all_outputs

    @property
    def commands(self) -> list[list[str]]:
        """The commands of one run, in order. A study without a command has none."""
        return self.steps or ([self.command] if self.command else [])

    @property
    def can_be_run(self) -> bool:
        return self.function is not None or bool(self.commands or self.deployment)

    @field_validator("deployment")
    @classmethod
    def _is_deployment(cls, value: str | None) -> str | None:
        if value is not None and not re.fullmatch(r"[^/]+/[^/]+", value):
            raise ValueError(
                f'must be "flow-name/deployment-name", but is {value!r:.60}. '
                "`prefect deployment ls` lists them."
            )
        return value

    @field_validator("failure_value", mode="before")
    @classmethod
    def _one_or_many(cls, value: Any) -> Any:
        return value if isinstance(value, list) else [value]

    @field_validator("function")
    @classmethod
    def _is_function(cls, value: Any) -> Any:
        if value is None or callable(value) or re.fullmatch(r".+:[^:]+", str(value)):
            return value
        raise ValueError(f'must be "file.py:name" or "package.module:name", but is {value!r:.60}.')

    @field_serializer("function")
    def _function_name(self, value: Any) -> str | None:
        if not callable(value):
            return value
        return f"<python>:{getattr(value, '__qualname__', type(value).__name__)}"

    @field_validator("command", mode="before")
    @classmethod
    def _is_list(cls, value: Any) -> Any:
        if isinstance(value, str):
            raise ValueError(
                'runs without a shell, so it must be a list of words: ["./solver", "deck.in"].'
            )
        return value

    @field_validator("steps", mode="before")
    @classmethod
    def _are_lists(cls, value: Any) -> Any:
        is_list = isinstance(value, list) and all(isinstance(v, list) and v for v in value)
        if value is not None and not is_list:
            raise ValueError(
                'must be a list of commands, each a list of words: [["mesh"], ["solve", "deck"]].'
            )
        return value

    @field_validator("env", mode="before")
    @classmethod
    def _are_variables(cls, value: Any) -> Any:
        if not isinstance(value, dict):
            return value
        for name, text in value.items():
            if not _VARIABLE_NAME.fullmatch(name):
                raise KeyProblem(name, "is no name for a variable. Use letters, digits and _.")
            if re.search(rf"\$\{{?{name}\b", str(text)):
                raise KeyProblem(
                    name, f"no shell expands ${name} here. Write {{{{ environ.{name} }}}} instead."
                )
        return {k: str(v) if type(v) in (int, float) else v for k, v in value.items()}

    @field_validator("encoding")
    @classmethod
    def _is_encoding(cls, value: str | None) -> str | None:
        return value and check_encoding(value)

    @field_validator("outputs", mode="before")
    @classmethod
    def _by_name(cls, value: Any) -> Any:
        if isinstance(value, dict):
            return value
        if not isinstance(value, list) or not value or not all(isinstance(v, str) for v in value):
            raise ValueError(f'must be a list of names such as ["flow"], but is {value!r:.60}.')
        if len(set(value)) < len(value):
            raise ValueError("names the same output twice. List each once.")
        return {name: {} for name in value}

    @field_validator("templates", mode="before")
    @classmethod
    def _are_paths(cls, value: Any) -> Any:
        paths = value.values() if isinstance(value, dict) else value
        if not isinstance(value, dict | list) or not all(isinstance(path, str) for path in paths):
            raise ValueError(f'must be a list such as ["deck.in.j2"], but is {value!r:.60}.')
        return value or {}

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        check_output_names(self.outputs)
        for name in [name for name, output in self.outputs.items() if output.formula]:
            self._derived_outputs[name] = self.outputs.pop(name)
        if self.function is None and self._derived_outputs and not self.outputs:
            raise KeyProblem("outputs", "has only formulas. Add those that the simulator gives.")
        kinds = ("function", "command", "steps", "deployment")
        given = [key for key in kinds if getattr(self, key) is not None]
        if len(given) > 1:
            raise ValueError(f"has both {given[0]} and {given[1]}. Keep one.")
        if self.protocol == "dakota" and len(self.commands) > 1:
            raise KeyProblem("steps", "a Dakota driver is one program. Give it as command.")
        if self.function is None and not self.outputs:
            raise KeyProblem("outputs", 'is missing. Name them, as in outputs = ["flow"].')
        if self.vectorized and self.function is None:
            raise KeyProblem("vectorized", "is for a function. Remove it.")
        for key in _COMMAND_KEYS:
            field = SimulatorSettings.model_fields[key]
            if not self.commands and getattr(self, key) != field.get_default(
                call_default_factory=True
            ):
                raise KeyProblem(field.alias or key, "is for a command. Remove it, or add command.")
        if self.protocol != "dakota" and self.dakota != DakotaSettings():
            raise KeyProblem("dakota", 'needs protocol = "dakota". Add it.')
        for target in self.templates if isinstance(self.templates, dict) else ():
            if not target or target.startswith("/") or ".." in target.split("/"):
                raise KeyProblem("templates", f"{target!r} must be a path inside the run's folder.")
        self._check_outputs()
        return self

    def _check_outputs(self) -> None:
        grids: dict[str, Any] = {}
        for name, output in self.outputs.items():
            place = f"outputs.{name}"
            reads_file = output.reads_table or (output.file, output.regex) != (None, None)
            if reads_file and (not self.commands or self.protocol == "dakota"):
                raise KeyProblem(place, "file, column, row and regex are for a plain command.")
            if self.protocol == "dakota" and (
                output.key
                or output.reduce
                or output.coordinate_column
                or output.default is not None
            ):
                raise KeyProblem(place, "a Dakota driver's values are taken as they are.")
            if self.protocol == "dakota" and output.is_array and not output.known_shape:
                raise KeyProblem(place, "a Dakota driver's array needs its shape or coordinates.")
            for dimension in output.dimension:
                if dimension in self.all_outputs:
                    raise KeyProblem(place, f"dimension {dimension!r} is an output too. Rename it.")
                grid = output.coordinates, output.coordinate_units
                if grids.setdefault(dimension, grid) != grid:
                    raise KeyProblem(
                        place, f"gives {dimension!r} other coordinates than an earlier output does."
                    )
