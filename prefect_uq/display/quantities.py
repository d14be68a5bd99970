"""Numbers with units, as engineers write them: 355 MPa, and not 3.55e+08 Pa."""

import math
import re
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Self

from prefect_uq.arrays import Floats
from prefect_uq.study.one_input import Input

# Each SI prefix by its power of ten.
_PREFIXES = {-12: "p", -9: "n", -6: "µ", -3: "m", 0: "", 3: "k", 6: "M", 9: "G", 12: "T"}
# The prefixes that are read. Micro is also written with a Greek mu or a u.
_POWERS = {prefix: power for power, prefix in _PREFIXES.items()} | {"\u03bc": -6, "u": -6}
# The units that get a prefix, with the lowest and highest power of ten that is usual for each.
_USUAL_POWERS = {
    "m": (-9, 3), "g": (-9, 3), "s": (-12, 0), "mol": (-12, 3), "rad": (-6, 0), "L": (-9, 6),
    "N": (-9, 9), "Nm": (-3, 6), "Pa": (-6, 9), "J": (-12, 12), "W": (-12, 12), "Wh": (-3, 12),
    "V": (-9, 6), "A": (-12, 6), "Ah": (-3, 3), "Hz": (-3, 12), "H": (-12, 0), "F": (-12, 0),
    "Ω": (-6, 9), "\u2126": (-6, 9), "ohm": (-6, 9), "Ohm": (-6, 9),
}  # fmt: skip
# A prefix can go on a unit that stands alone, or first in a product or ratio without a power.
_PREFIXED = re.compile(
    rf"(?P<prefix>{'|'.join(_POWERS)})(?P<unit>{'|'.join(_USUAL_POWERS)})"
    r"(?P<rest>(?:/|[ ·*.](?=[^\W\d_])).+)?"
)
# F may mean degrees Fahrenheit, and g an acceleration. They get a prefix only below these sizes.
_AMBIGUOUS = {"F": 0.01, "g": 1.0}
# A number from this size...
_SMALLEST_KEPT = 0.1
# ...to below this one reads well, and keeps the units that the study gives it.
_LARGEST_KEPT = 10_000
# A number is written with a power of ten if its leading digit's power is outside this range.
_PLAIN_POWERS = range(-4, 6)
# The significant digits that a double-precision number holds.
_DOUBLE_DIGITS = 15
_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")


def number(value: float, digits: int = 3) -> str:
    """Round to significant digits, as in "15600", "0.0025" or "3.55×10⁸"."""
    if not value or not math.isfinite(value):
        return str(value) if value else "0"
    mantissa, exponent = f"{value:.{digits - 1}e}".split("e")
    if int(exponent) not in _PLAIN_POWERS:
        return f"{_trimmed(mantissa)}×10{str(int(exponent)).translate(_SUPERSCRIPTS)}"
    return _trimmed(f"{float(f'{mantissa}e{exponent}'):.{max(digits - 1 - int(exponent), 0)}f}")


def _trimmed(text: str) -> str:
    return text.rstrip("0").rstrip(".") if "." in text else text


def significant_digits(value: float, width: float) -> int:
    """Return how many digits of `value` show all its whole part, and a change of size `width`."""
    whole = len(f"{abs(value):.0f}")
    needed = 1 + len(f"{abs(value) / width:.0f}") if width else _DOUBLE_DIGITS // 2
    return min(max(needed, 3, whole if whole - 1 in _PLAIN_POWERS else 0), _DOUBLE_DIGITS)


@dataclass(frozen=True)
class Scale:
    """The `units` in which some values are shown. One of them is `size` of the study's units."""

    units: str = ""
    size: float = 1.0

    @classmethod
    def of(cls, units: str | None, values: Iterable[float]) -> Self:
        """Choose the prefix that suits the largest value. Other units stay as they are written."""
        largest = max((abs(value) for value in values if math.isfinite(value)), default=0)
        match = _PREFIXED.fullmatch(units or "")
        if not match or not largest or _SMALLEST_KEPT <= largest < _LARGEST_KEPT:
            return cls(units or "")
        if largest >= _AMBIGUOUS.get(match[0], math.inf):
            return cls(match[0])
        given, (lowest, highest) = _POWERS[match["prefix"]], _USUAL_POWERS[match["unit"]]
        if not lowest <= given <= highest:
            return cls(units or "")
        # Without the rounding, floating-point error could write 1 mm as 1000 µm.
        power = given + 3 * math.floor(round(math.log10(largest), 9) / 3)
        power = min(max(power, lowest), highest)
        return cls(
            _PREFIXES[power] + match["unit"] + (match["rest"] or ""), 10.0 ** (power - given)
        )

    @property
    def suffix(self) -> str:
        """The units as they follow a number."""
        return f" {self.units}" if self.units and self.units != "%" else self.units

    def number(self, value: float, digits: int = 3) -> str:
        return number(value / self.size, digits)

    def quantity(self, value: float, digits: int = 3) -> str:
        return self.number(value, digits) + self.suffix

    def estimate(self, value: float, low: float, high: float) -> str:
        """Return, for example, "217.05 [217.01, 217.09] MPa", with the digits that are known."""
        digits = significant_digits(value / self.size, (high - low) / self.size)
        shown = (self.number(part, digits) for part in (value, low, high))
        return "{} [{}, {}]".format(*shown) + self.suffix

    def label(self, name: str) -> str:
        """Return a name with these units, for an axis or a row of a table."""
        return f"{name} ({self.units})" if self.units else name


def quantity(value: float, units: str | None, digits: int = 3) -> str:
    """Write one value with the units that suit it, such as "355 MPa"."""
    return Scale.of(units, [value]).quantity(value, digits)


def input_values(name: str, item: Input, x: Floats, digits: int) -> tuple[str, list[str]]:
    """Return an input's name with its units, and its values `x` in those units."""
    if item.discrete:
        return Scale(item.spec.get("units", "")).label(name), list(map(str, item.as_given(x)))
    scale = Scale.of(item.spec.get("units"), x)
    return scale.label(name), [scale.number(value, digits) for value in x]
