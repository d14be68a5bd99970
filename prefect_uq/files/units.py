"""Units written beside the numbers in a table's cells, as in 0.75mm, 12.5% or $1,200."""

import math
import re
import unicodedata

# Signs that may stand before a number. Any other unit follows it.
_CURRENCY = r"(?:US|[ACRS])?\$|[€£¥₹₽₩₺₪]|(?:USD|EUR|GBP|JPY|CHF|CNY|INR)\s"
# A number in any regional form, with a currency before it or a unit after it.
_QUANTITY = re.compile(
    rf"""
    (?P<sign>[-+−]?) (?P<before>{_CURRENCY})? \s*
    (?P<number> [-+−]? (?:\d[\d.,'\u2019\s]*|[.,])? \d (?:[eE][-+]?\d+)? ) \s*
    (?!.*\d\d)    # a unit has no two digits in a row, as the rest of a date does
    (?P<after> (?:/?[^\W\d_]|[°℃℉%‰"']|{_CURRENCY}) [^,;:=<>±]{{0,19}} )?
    """,
    re.VERBOSE,
)
# A column's heading that ends in its unit, as "Q (m3/s)", "Q [m3/s]" or "Q / m3/s" do.
_HEADING = re.compile(r"(.*?\S)\s*\((.+)\)|(.*?\S)\s*\[(.+)\]|(.*?\S) / (.+)")
# The factor of each SI prefix. Unicode normalisation has turned the micro sign into a Greek mu.
_PREFIXES = {
    "p": 1e-12, "n": 1e-9, "μ": 1e-6, "u": 1e-6, "m": 1e-3, "c": 1e-2, "d": 1e-1, "": 1.0,
    "h": 1e2, "k": 1e3, "M": 1e6, "G": 1e9, "T": 1e12,
}  # fmt: skip
# The units that take those prefixes.
_SI_UNITS = ("m", "g", "s", "N", "Pa", "J", "W", "V", "A", "Hz", "Ω", "F", "H", "L", "mol", "rad")
# Other units, each as a multiple of an SI unit. Temperatures are absent on purpose: 5 °C converts
# differently as a temperature and as a difference.
_OTHER_UNITS = {
    "in": ("m", 0.0254), "ft": ("m", 0.3048), "lb": ("g", 453.59237), "lbf": ("N", 4.4482216152605),
    "sec": ("s", 1.0), "min": ("s", 60.0), "h": ("s", 3600.0), "hr": ("s", 3600.0),
    "seconds": ("s", 1.0), "minutes": ("s", 60.0), "hour": ("s", 3600.0), "hours": ("s", 3600.0),
    "d": ("s", 86400.0), "day": ("s", 86400.0), "days": ("s", 86400.0),
    "bar": ("Pa", 1e5), "mbar": ("Pa", 1e2), "atm": ("Pa", 101325.0), "psi": ("Pa", 6894.757293168),
    "Wh": ("J", 3600.0), "kWh": ("J", 3.6e6), "MWh": ("J", 3.6e9),
    "l": ("L", 1.0), "ml": ("L", 1e-3), "°": ("rad", math.pi / 180), "deg": ("rad", math.pi / 180),
    "%": ("%", 1.0), "‰": ("%", 0.1),
}  # fmt: skip
# Every known unit, with its SI unit and its size in that.
_UNITS = _OTHER_UNITS | {
    prefix + unit: (unit, factor) for unit in _SI_UNITS for prefix, factor in _PREFIXES.items()
}


def split_unit(cell: str) -> tuple[str, str] | None:
    """Return the text of a cell's number and its unit, or None if it is no number with a unit."""
    match = _QUANTITY.fullmatch(cell)
    if not match or not (match["before"] or match["after"]):
        return None
    return match["sign"] + match["number"], _normal(
        f"{match['before'] or ''}{match['after'] or ''}"
    )


def split_heading(heading: str) -> tuple[str, str]:
    """Return a column's name and its unit, which is "" if the heading gives none."""
    name, unit = (
        filter(None, match.groups()) if (match := _HEADING.fullmatch(heading)) else ("", "")
    )
    # A number in brackets is an array's index.
    return (heading, "") if unit.isdecimal() or not unit else (name, unit.strip())


def is_known(unit: str) -> bool:
    """Tell whether a unit can be converted to others of its kind."""
    return _size(unit) is not None


def conversion_factor(unit: str, target: str) -> float | None:
    """Return what to multiply by to convert `unit` into `target`, or None if that is not known."""
    if _normal(unit) == _normal(target):
        return 1.0
    given, wanted = _size(unit), _size(target)
    return given[1] / wanted[1] if given and wanted and given[0] == wanted[0] else None


def _normal(unit: str) -> str:
    """Write a unit in one way: m² and m^2 both become m2, and each space a single plain one."""
    return " ".join(unicodedata.normalize("NFKC", unit).replace("^", "").split())


def _size(unit: str) -> tuple[list[tuple[str, int]], float] | None:
    """Return the SI units and powers of a unit such as mm2 or km/h, and its size in those."""
    dimensions, size = [], 1.0
    for place, part in enumerate(_normal(unit).split("/")):
        name, power = (part[:-1], int(part[-1])) if part.endswith(("2", "3", "4")) else (part, 1)
        if name not in _UNITS:
            return None
        power *= -1 if place else 1
        base, factor = _UNITS[name]
        size *= factor**power
        if base == "L":
            base, power, size = "m", 3 * power, size * 1e-3**power
        dimensions.append((base, power))
    return dimensions, size
