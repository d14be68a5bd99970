"""Measurements as they were given, before anything is known of the output that they measure."""

from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np

from prefect_uq.arrays import Floats
from prefect_uq.study.coordinates import parse_coordinates
from prefect_uq.study.observations import Observation, as_list

# The fields of a `Record` that are arrays.
_ARRAYS = ("values", "noise", "coordinates", "unused")


@dataclass(frozen=True)
class Record:
    """The measurements that one file or list gives for one load case. A gap is NaN."""

    # Where they come from, in words for a message.
    source: str
    case: str | None
    # From a file, (rows,) for one column and (rows, columns) for several.
    values: Floats
    # Their unit, or "" if none is given.
    units: str = ""
    # Each value's standard deviation in that unit, if they are given one by one.
    noise: Floats | None = None
    # Where each row was measured, as (rows, dimensions), and the unit of each column or "".
    coordinates: Floats | None = None
    coordinate_units: list[str] = field(default_factory=list)
    # What was assumed or passed over in reading them.
    notes: list[str] = field(default_factory=list)
    # Whether `noise` was worked out from percentages of the values.
    is_relative: bool = False
    # If the rows have no coordinates, a rising column that might be them: values, name and unit.
    unused: Floats | None = None
    unused_name: str = ""
    unused_unit: str = ""

    def as_data(self) -> dict[str, Any]:
        """Return what JSON can hold."""
        data = dict(vars(self))
        for key in (key for key in _ARRAYS if data[key] is not None):
            data[key] = np.where(np.isnan(data[key]), np.array(None), data[key]).tolist()
        return data

    @classmethod
    def from_data(cls, data: dict[str, Any]) -> Self:
        arrays: Any = {k: np.array(data[k], float) for k in _ARRAYS if data.get(k) is not None}
        return cls(**data | arrays)


def written_records(entry: Observation) -> list[Record]:
    """Return the measurements that stand in the study itself."""
    along, units = parse_coordinates(entry.coordinates)
    return [
        Record(
            source="the study",
            case=case,
            values=np.array(as_list(values), float),
            units=entry.units or "",
            noise=np.array(entry.noise, float) if isinstance(entry.noise, list) else None,
            coordinates=None if along is None else np.array(along, float)[:, None],
            coordinate_units=[] if along is None else [units or ""],
        )
        for case, values in entry.written.items()
    ]
