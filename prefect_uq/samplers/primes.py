"""Primes, and arithmetic in the finite fields built on them."""

import itertools
import math

import numpy as np


def least_factor(n: int) -> int:
    """The smallest prime that divides `n` (at least 2)."""
    return next((p for p in range(2, math.isqrt(n) + 1) if n % p == 0), n)


def primes(count: int, least: int = 2) -> list[int]:
    """The first `count` primes that are `least` or more."""
    found = (n for n in itertools.count(max(least, 2)) if least_factor(n) == n)
    return list(itertools.islice(found, count))


def is_prime_power(n: int) -> bool:
    """Whether a field with `n` elements exists."""
    return n >= 2 and least_factor(n) ** n.bit_length() % n == 0


def field_tables(q: int) -> tuple[np.ndarray, np.ndarray]:
    """Addition and multiplication tables, each (q, q), of the field with ``q = p**m`` elements.

    An element's digits in base p are the coefficients of a polynomial.
    """
    p = least_factor(q)
    place = p ** np.arange(round(math.log(q, p)))
    digits = np.arange(q)[:, None] // place % p
    add = np.zeros((q, q), dtype=np.int64)
    for column, value in zip(digits.T, place, strict=True):
        add += (column[:, None] + column) % p * value

    # Try each value for x**m until the powers of x reach every element but 0.
    shifted = np.arange(q) % place[-1] * p
    for overflow in digits[1:]:
        times_x = add[shifted, digits[:, -1:] * overflow % p @ place]
        powers = [1]
        while len(powers) < q:
            powers.append(times_x[powers[-1]])
        if powers.pop() == 1 and len(set(powers)) == q - 1:
            break
    multiply = np.zeros((q, q), dtype=np.int64)
    logs = np.arange(q - 1)
    multiply[np.ix_(powers, powers)] = np.array(powers)[(logs[:, None] + logs) % (q - 1)]
    return add, multiply
