"""Numbers as C, Fortran and spreadsheets write them."""

import re

# Dakota's tables keep ten digits, so numbers this close, relatively, may once have been one.
SAVED_PRECISION = 1e-9

_FORTRAN = re.compile(r"([+-]?(?:\d+\.?\d*|\.\d+))[dDqQ]([+-]?\d+)")
# Fortran drops the letter to make room for a three-digit exponent: 0.15-102.
_BARE_EXPONENT = re.compile(r"([+-]?\d*\.\d+)([+-]\d{3})")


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


def is_number(text: str) -> bool:
    try:
        parse_number(text)
    except ValueError:
        return False
    return True
