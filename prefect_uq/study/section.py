"""The base class of a study's tables, with the checks and error messages that they share."""

import unicodedata
from collections.abc import Iterable, Mapping
from os import PathLike, fspath
from typing import Any

import numpy as np
from pydantic import BaseModel, ConfigDict, ValidationError, model_validator

from prefect_uq import limits
from prefect_uq.errors import choices
from prefect_uq.files.cells import name_key


class Section(BaseModel):
    """A table of the study. It is immutable, checks types strictly, and refuses unknown keys."""

    model_config = ConfigDict(strict=True, frozen=True, extra="forbid", allow_inf_nan=False)

    @model_validator(mode="before")
    @classmethod
    def _refuse_unknown_keys(cls, given: Any) -> Any:
        return refuse_unknown_keys(cls, given)


def refuse_unknown_keys(section: type[Section], given: Any) -> Any:
    if isinstance(given, dict) and section.model_config["extra"] == "forbid":
        known = [field.alias or name for name, field in section.model_fields.items()]
        for key in given:
            if key not in known:
                raise KeyProblem(key, f"unknown key. {choices(key, known, 'keys here')}")
    return given


class KeyProblem(ValueError):
    """A validation error that names the key at fault, so that the message can point to it."""

    def __init__(self, key: str, problem: str) -> None:
        super().__init__(problem)
        self.key = key


def check_names(names: Iterable[str], key: str) -> None:
    """Raise `KeyProblem` for `key` if any of the names is unfit to be a column's name.

    A name is unfit if it is empty, too long, repeated or reserved, or if it has a control character
    or a space at either end.
    """
    seen = set()
    for name in names:
        problem = None
        if not 0 < len(name) <= limits.NAME_LENGTH:
            problem = f"must have 1 to {limits.NAME_LENGTH} characters"
        elif name != name.strip() or any(unicodedata.category(c) in ("Cc", "Cs") for c in name):
            problem = "has a control character, or a space at one end"
        elif name_key(name) == "sample":
            problem = "is kept for the number of a run"
        elif name in seen:
            problem = "is in use already"
        if problem:
            raise KeyProblem(key, f"the name {name!r:.110} {problem}. Rename it.")
        seen.add(name)


def plain(value: Any) -> Any:
    """Convert NumPy and pandas values, tuples and paths to the plain types that TOML gives."""
    if isinstance(value, Mapping):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple | range):
        return [plain(item) for item in value]
    # Testing for `to_numpy` recognises pandas objects without importing pandas.
    if isinstance(value, np.ndarray | np.generic) or hasattr(type(value), "to_numpy"):
        return np.asarray(value).tolist()
    return fspath(value) if isinstance(value, PathLike) else value


def complaints(error: ValidationError) -> list[str]:
    """Return a line of the form "table.key: what is wrong" for each of Pydantic's errors."""
    lines = []
    for item in error.errors():
        place = [str(part) for part in item["loc"]]
        cause = item.get("ctx", {}).get("error")
        if isinstance(cause, KeyProblem):
            place.append(str(cause.key))
        if cause is not None:
            text = str(cause)
        elif item["type"] == "missing":
            text = "is missing. Add it."
        elif item["type"] in ("model_type", "dict_type"):
            text = f"must be a table of keys, but is {item['input']!r:.60}."
        else:
            text = f"{item['msg'].replace('Input should', 'must')}, but is {item['input']!r:.60}."
        lines.append(f"{'.'.join(place)}: {text}" if place else text)
    return lines
