"""Prime numbers for the sequences, and finite-field arithmetic for the orthogonal arrays."""

import itertools
import math

import numpy as np


def least_factor(n: int) -> int:
    """Return the smallest prime that divides `n`, which must be at least 2."""
    return next((p for p in range(2, math.isqrt(n) + 1) if n % p == 0), n)


def primes(count: int, least: int = 2) -> list[int]:
    """Return the first `count` primes that are at least `least`."""
    found = (n for n in itertools.count(max(least, 2)) if least_factor(n) == n)
    return list(itertools.islice(found, count))


def is_prime_power(n: int) -> bool:
    """Return whether `n` is a power of a prime, so that a finite field with `n` elements exists."""
    return n >= 2 and least_factor(n) ** n.bit_length() % n == 0


def field_tables(q: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the addition and multiplication tables, each (q, q), of the field with q elements.

    q must be a prime power ``p**m``. An element is a polynomial in x of degree below m, and is
    numbered so that its coefficients are the number's digits in base p.
    """
    p = least_factor(q)
    place = p ** np.arange(round(math.log(q, p)))
    digits = np.arange(q)[:, None] // place % p
    add = np.zeros((q, q), dtype=np.int64)
    for column, value in zip(digits.T, place, strict=True):
        add += (column[:, None] + column) % p * value

    # Search for a primitive polynomial: try each element as the value of x**m, until the powers of
    # x run through every nonzero element. Multiplying two elements then adds their exponents.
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
