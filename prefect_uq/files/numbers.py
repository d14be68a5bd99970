"""Parsing numbers in the forms that C, Fortran and spreadsheets write."""

import re

# Two numbers within this relative difference may be the same number, rounded when it was saved to a
# file. Dakota's tables, for example, keep ten digits.
SAVED_PRECISION = 1e-9

# A Fortran number whose exponent is marked by D or Q, as in 1.5D+03.
_FORTRAN = re.compile(r"([+-]?(?:\d+\.?\d*|\.\d+))[dDqQ]([+-]?\d+)")
# A Fortran number whose three-digit exponent has displaced the letter E, as in 0.15-102.
_BARE_EXPONENT = re.compile(r"([+-]?\d*\.\d+)([+-]\d{3})")
# A number with thousands separators, as in 1,234.5 or 1.234,5 or 1 234.
_GROUPED = re.compile(
    r"[-+−]?[1-9]\d{0,2}([,.' \u2019\u00a0\u202f])\d{3}(?:\1\d{3})*(?:(?!\1)([.,])\d+)?"
)


def parse_number(text: str) -> float:
    """Parse a number in Python's or Fortran's notation, or raise ValueError.

    Decimal commas, thousands separators and underscores are not accepted.
    """
    text = text.strip().replace("−", "-")
    try:
        if "_" not in text:
            return float(text)
    except ValueError:
        if match := _FORTRAN.fullmatch(text) or _BARE_EXPONENT.fullmatch(text):
            return float(f"{match[1]}e{match[2]}")
    raise ValueError(f"{text[:40]!r} is not a number")


def is_value(cell: str) -> bool:
    """Tell whether a cell holds a number, allowing decimal commas and thousands separators.

    A cell of asterisks counts too, since Fortran writes those when a number overflows its field.
    """
    return is_number(cell.replace(",", ".")) or set(cell) == {"*"} or bool(grouped(cell))


def grouped(cell: str) -> re.Match | None:
    """Match a number with thousands separators, or return None.

    Group 1 of the match is the separator, and group 2 is the decimal mark if there is one.
    """
    return _GROUPED.fullmatch(cell)


def is_number(text: str) -> bool:
    """Tell whether `parse_number` accepts the text."""
    try:
        parse_number(text)
    except ValueError:
        return False
    return True
