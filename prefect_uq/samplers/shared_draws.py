"""Keeping recent draws within constraints, which every output and every case asks for again."""

import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from hashlib import sha256

import numpy as np

from prefect_uq.arrays import Floats

# The draws that are kept take at most this many bytes. Those unused for longest are dropped first.
_MAX_BYTES = 2**27


class SharedDraws:
    """It changes no result, since a draw is reused only where it would come out the same."""

    def __init__(self, max_bytes: int = _MAX_BYTES) -> None:
        self._kept: OrderedDict[Hashable, tuple[Floats, object]] = OrderedDict()
        self._free_bytes, self._lock = max_bytes, threading.Lock()

    def get(
        self,
        draw: Callable[[], Floats],
        key: Hashable,
        given: Floats,
        rng: np.random.Generator | None = None,
    ) -> Floats:
        """Return ``draw()``, which must depend only on `key`, `given` and the state of `rng`.

        The generator is left as that call would leave it.
        """
        digest = sha256(given.tobytes()).digest()
        key = key, given.shape, digest, rng and repr(rng.bit_generator.state)
        with self._lock:
            if found := self._kept.get(key):
                self._kept.move_to_end(key)
        if found is None:
            found = draw(), rng and rng.bit_generator.state
            self._keep(key, found)
        elif rng:
            rng.bit_generator.state = found[1]  # type: ignore[assignment]
        return found[0].copy()

    def _keep(self, key: Hashable, found: tuple[Floats, object]) -> None:
        with self._lock:
            if key not in self._kept:
                self._kept[key] = found
                self._free_bytes -= found[0].nbytes
            while self._free_bytes < 0:
                self._free_bytes += self._kept.popitem(last=False)[1][0].nbytes


_SHARED = SharedDraws()


def shared_draw(
    draw: Callable[[], Floats], key: Hashable, given: Floats, rng: np.random.Generator | None = None
) -> Floats:
    """Call `SharedDraws.get` on the draws that the whole process shares."""
    return _SHARED.get(draw, key, given, rng)
