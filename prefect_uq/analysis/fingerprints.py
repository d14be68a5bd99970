"""Short digests of what a check depends on, by which a stored check is known to be current."""

import json
from collections.abc import Iterable
from hashlib import sha256
from typing import Any

import numpy as np
from numpy.typing import NDArray

# How many hexadecimal digits of the SHA-256 digest are kept.
_CHARACTERS = 16


def fingerprint(settings: list[Any], runs: Iterable[list[NDArray[np.integer[Any]]]]) -> str:
    """Hash the settings and runs that an analysis uses, to tell later whether it is current.

    JSON must be able to hold `settings`. `runs` has a list of integer columns for each table of
    runs, such as its finished rows and their numbers of attempts.
    """
    digest = sha256(json.dumps(settings, sort_keys=True).encode())
    for columns in runs:
        digest.update(np.stack(columns).astype("<i8").tobytes())
    return digest.hexdigest()[:_CHARACTERS]
