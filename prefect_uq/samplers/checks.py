"""Checks of arguments. Their messages are worded for someone who is editing a study file."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

# The most columns that a design may have.
MAX_INPUTS = 10_000
# The most values that a design may hold, which is 2 GiB of double-precision numbers.
MAX_VALUES = 2**28


def whole(name: str, value: Any, least: int = 1, most: int | None = None) -> int:
    """Return `value` as an int. Raise ValueError unless it is an integer within the bounds."""
    is_whole = isinstance(value, int | np.integer) and not isinstance(value, bool)
    if not is_whole or value < least or (most is not None and value > most):
        span = f"of at least {least}" if most is None else f"from {least} to {most:,}"
        raise ValueError(f"{name} must be a whole number {span}, but got {value!r}.")
    return int(value)


def flag(name: str, value: Any) -> bool:
    """Return `value` as a bool. Other types raise ValueError, as the text "false" would be true."""
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"{name} must be true or false, but got {value!r}.")
    return bool(value)


def choice(name: str, value: Any, choices: Sequence[str]) -> str:
    """Return `value`, or raise ValueError if it is not one of `choices`."""
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(choices)}, but got {value!r}.")
    return value


def points(name: str, value: ArrayLike, d: int | None = None, *, unit: bool = False) -> np.ndarray:
    """Return `value` as finite floats of shape (n, d), or raise ValueError.

    With `unit`, the values must also lie in [0, 1].
    """
    try:
        x = np.asarray(value, dtype=float)
    except (TypeError, ValueError):
        raise ValueError(f"{name} must be rows of numbers, all of one length.") from None
    if d is not None and x.size == 0:
        return np.empty((0, d))
    if x.ndim != 2 or x.shape[1] == 0 or d not in (None, x.shape[1]):
        raise ValueError(f"{name} must have shape (n, {d or 'd'}), but has shape {x.shape}.")
    if not np.isfinite(x).all():
        raise ValueError(f"{name} must be finite, but holds NaN or infinity.")
    if unit and x.size and (x.min() < 0 or x.max() > 1):
        raise ValueError(f"{name} must lie in the unit cube; scale each column to [0, 1].")
    return x


def fits_in_memory(n: int, d: int) -> None:
    """Raise ValueError if a design of `n` rows and `d` inputs is too large to hold in memory."""
    if n * d > MAX_VALUES:
        raise ValueError(
            f"A design holds at most {MAX_VALUES:,} values, but {n:,} rows of {d:,} inputs are "
            "more. Ask for fewer rows."
        )


def wrong_size(rule: str, n: int, sizes: Iterable[int]) -> ValueError:
    """Return the error for a size `n` that breaks `rule`, suggesting the nearest valid `sizes`."""
    ordered = sorted(set(sizes))
    near = [s for s in ordered if s < n][-1:] + [s for s in ordered if s > n][:1]
    fix = " or ".join(str(s) if s < 10**15 else f"about 2^{s.bit_length() - 1}" for s in near)
    return ValueError(f"{rule}, so it cannot have {n} rows. The nearest size that works is {fix}.")


def exact_root(
    n: int, power: int, rule: str, allowed: Callable[[int], bool] = lambda k: k >= 2
) -> int:
    """Return the `allowed` integer k for which ``k**power == n``.

    If there is none, raise a ValueError that states `rule` and the nearest sizes that work.
    """
    k = round(n ** (1 / power))
    if k**power == n and allowed(k):
        return k
    above = k if k**power > n else k + 1
    below = next((j for j in range(above - 1, 0, -1) if allowed(j)), None)
    while not allowed(above):
        above += 1
    raise wrong_size(rule, n, [j**power for j in (below, above) if j])
