"""Numbers as C, Fortran and spreadsheets write them."""

import re

# Dakota's tables keep ten digits, so numbers this close, relatively, may once have been one.
SAVED_PRECISION = 1e-9

_FORTRAN = re.compile(r"([+-]?(?:\d+\.?\d*|\.\d+))[dDqQ]([+-]?\d+)")
# Fortran drops the letter to make room for a three-digit exponent: 0.15-102.
_BARE_EXPONENT = re.compile(r"([+-]?\d*\.\d+)([+-]\d{3})")
_GROUPED = re.compile(
    r"[-+−]?[1-9]\d{0,2}([,.' \u2019\u00a0\u202f])\d{3}(?:\1\d{3})*(?:(?!\1)([.,])\d+)?"
)


def parse_number(text: str) -> float:
    """Read one number with a decimal point. Raises ValueError for anything else."""
    text = text.strip().replace("−", "-")
    try:
        if "_" not in text:
            return float(text)
    except ValueError:
        if match := _FORTRAN.fullmatch(text) or _BARE_EXPONENT.fullmatch(text):
            return float(f"{match[1]}e{match[2]}")
    raise ValueError(f"{text[:40]!r} is not a number")


def is_value(cell: str) -> bool:
    """Tell whether a cell holds a number in any country's form, or stands in for one."""
    # Fortran fills a field with stars when its number does not fit.
    return is_number(cell.replace(",", ".")) or set(cell) == {"*"} or bool(grouped(cell))


def grouped(cell: str) -> re.Match | None:
    """Match a number with marks between its thousands. Its groups are that and any decimal mark."""
    return _GROUPED.fullmatch(cell)


def is_number(text: str) -> bool:
    try:
        parse_number(text)
    except ValueError:
        return False
    return True
