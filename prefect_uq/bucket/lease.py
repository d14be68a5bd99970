"""The object `lock`, which names the one process that may write to a campaign in a bucket.

The lease only decides whose turn it is. That a former holder can change nothing, however long it
was suspended, is ensured by `log.py`. The object `flow-lock` is a second lease of the same kind;
see store/reservation.py.
"""

import json
import logging
import os
import socket
import threading
import time
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self
from uuid import uuid4

from prefect_uq.bucket.client import NEEDS_CONDITIONS, Bucket, BucketError
from prefect_uq.store import lock
from prefect_uq.store.lock import LOCK

# The seconds between two renewals.
_RENEWAL_SECONDS = 5.0
# A holder counts as dead once it has not renewed the lease for this long.
_STALE_SECONDS = 30.0
# The seconds between two looks at a lease that someone else holds.
_POLL_SECONDS = 0.5


@dataclass(frozen=True)
class Found:
    """What the bucket's lease says. One that is missing or damaged has no contents."""

    contents: dict[str, Any]
    etag: str | None
    age: float

    @classmethod
    def read(cls, bucket: Bucket, name: str = LOCK) -> Self:
        if not (found := bucket.get(name)):
            return cls({}, None, 0.0)
        try:
            return cls(dict(json.loads(found.data)), found.etag, found.age)
        except (ValueError, TypeError):
            return cls({}, found.etag, found.age)

    @property
    def holder(self) -> dict[str, Any]:
        return lock.as_holder(self.contents)

    @property
    def is_on_this_system(self) -> bool:
        return self.contents.get("system") == _this_system()

    @property
    def is_held(self) -> bool:
        if not self.holder or self.age > _STALE_SECONDS:
            return False
        return not self.is_on_this_system or lock.is_alive(self.holder)

    def is_held_through(self, folder: Path) -> bool:
        """Tell whether the holder is alive, and keeps this working copy up to date."""
        ours, theirs = lock.holder_of(folder), self.holder
        is_same = ours and theirs and all(ours[key] == theirs[key] for key in ("host", "pid"))
        return bool(is_same and self.contents.get("has_copy") and lock.is_alive(ours))


def _this_system() -> str:
    """Identify where a process number is valid. Containers may share just a host's name."""
    parts = [socket.gethostname()]
    with suppress(OSError):
        parts += [os.readlink("/proc/self/ns/pid")]
        parts += [Path("/proc/sys/kernel/random/boot_id").read_text().strip()]
    return " ".join(parts)


class Lease:
    """One turn at writing. `take` begins it, and a thread renews it until `release`."""

    def __init__(self, bucket: Bucket, holder: dict[str, Any], name: str = LOCK) -> None:
        self._bucket, self._name = bucket, name
        self.token = uuid4().hex
        self._contents = holder | {"system": _this_system(), "token": self.token}
        self._etag: str | None = None
        self._renewed = 0.0
        # Once the lease is lost, this is who has it, if anyone.
        self._successor: dict[str, Any] | None = None
        self._mutex = threading.Lock()
        self._released = threading.Event()

    def take(self, own_token: str | None) -> Found:
        """Wait for the lease or raise `InputError`, as a folder's lock does. Return what it was.

        `own_token` is that of this process's last turn, which an outage may have left unreleased.
        """
        started = changed = time.monotonic()
        first = last = Found.read(self._bucket, self._name)
        has_said = False
        while True:
            is_own = own_token and last.contents.get("token") == own_token
            if is_own or not last.is_held or time.monotonic() - changed > _STALE_SECONDS:
                if self._write(self._contents, last.etag):
                    threading.Thread(target=self._keep_renewing, daemon=True).start()
                    return last
            elif last.holder["running"]:
                # A holder elsewhere is only known to be alive once it is seen to renew the lease.
                if last.is_on_this_system or last.etag != first.etag:
                    raise lock.in_use(str(self._bucket.url), last.holder)
                if not has_said:
                    has_said = True
                    logging.getLogger("prefect_uq").warning(
                        f"{self._bucket.url}: was last run by {lock.describe(last.holder)}. "
                        f"Waiting up to {_STALE_SECONDS:.0f} s to see whether that is still alive."
                    )
            if time.monotonic() - started > lock.PATIENCE:
                raise lock.in_use(str(self._bucket.url), last.holder)
            time.sleep(_POLL_SECONDS)
            before, last = last, Found.read(self._bucket, self._name)
            changed = changed if last.etag == before.etag else time.monotonic()

    def require_conditions(self) -> None:
        """Refuse a server that ignores the condition of a write, as some older ones do."""
        with self._mutex:
            for condition in ({"IfNoneMatch": "*"}, {"IfMatch": f'"{self.token}"'}):
                if self._bucket.put(self._name, b"", **condition):
                    raise BucketError(f"{self._bucket.url}: {NEEDS_CONDITIONS}")

    def renew(self, **changes: Any) -> None:
        """Raise `LockLost` unless the lease is still this process's, at this very moment."""
        with self._mutex:
            self._contents |= changes
            self._update(self._contents)

    def confirm(self) -> None:
        """Like `renew`, but without a request while nobody can have taken this holder for dead."""
        if self._successor is not None or time.time() - self._renewed > _STALE_SECONDS / 2:
            self.renew()

    def release(self, *, is_settled: bool) -> None:
        """End the turn. It `is_settled` if no request of this holder can still be on its way."""
        self._released.set()
        self._bucket.leaving.set()
        with self._mutex, suppress(BucketError, lock.LockLost):
            if self._etag:
                self._update({"token": self.token, "is_settled": is_settled})

    def _keep_renewing(self) -> None:
        while not self._released.wait(_RENEWAL_SECONDS):
            with self._mutex, suppress(BucketError, lock.LockLost):
                if not self._released.is_set():
                    self._update(self._contents)

    def _update(self, contents: dict[str, Any]) -> None:
        while self._successor is None:
            if self._write(contents, self._etag):
                return
            # A renewal that was interrupted may have arrived after all.
            found = Found.read(self._bucket, self._name)
            if found.contents.get("token") == self.token and found.etag != self._etag:
                self._etag = found.etag
            else:
                self._successor = found.holder
        raise lock.lost(str(self._bucket.url), self._successor)

    def _write(self, contents: dict[str, Any], in_place_of: str | None) -> bool:
        # The ETag follows from the contents, and must change with each renewal.
        data, started = json.dumps(contents | {"renewal": uuid4().hex}).encode(), time.time()
        if etag := self._bucket.replace(self._name, data, in_place_of):
            self._etag, self._renewed = etag, started
        return bool(etag)
