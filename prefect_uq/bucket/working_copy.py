"""The local folder through which a campaign in a bucket is used.

Every write goes to the bucket first, so the working copy never holds a result that the bucket
lacks. Only the run folders and logs are its own.
"""

import fcntl
import logging
import os
import re
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from hashlib import sha256
from pathlib import Path
from tempfile import mkdtemp
from typing import Any

from prefect_uq.bucket.client import Bucket, BucketError, connect
from prefect_uq.bucket.fetching import Fetched, fetch
from prefect_uq.bucket.lease import Found, Lease
from prefect_uq.bucket.log import Changes, Entry, fence, put_in_place
from prefect_uq.bucket.urls import URL_FILE, BucketUrl
from prefect_uq.errors import CampaignError, InputError
from prefect_uq.store import commit, journal
from prefect_uq.store.checksums import checksum
from prefect_uq.store.lock import FLOW_LOCK, LOCK, describe
from prefect_uq.store.remote import remotes

# How many hexadecimal digits of a digest tell one campaign's working copy from another's.
_DIGITS = 16
# A working copy is named like the campaign, with at most this many characters.
_MAX_NAME_LENGTH = 60


def open_working_copy(url: BucketUrl) -> Path:
    """Return the campaign's working copy, brought up to date, or raise `InputError`."""
    with _refusing():
        bucket = Bucket(url, connect(url))
        folder = _place_for(bucket)
        copy = remotes.setdefault(folder, WorkingCopy(bucket, folder))
        assert isinstance(copy, WorkingCopy)
        # The credentials may have changed since this process last opened the campaign.
        copy.bucket.client = bucket.client
        copy.refresh()
    return folder


def _place_for(bucket: Bucket) -> Path:
    """Return the same folder each time, so that a resumed campaign finds its runs and jobs."""
    cache = Path(os.environ.get("XDG_CACHE_HOME", ""))
    cache = cache if cache.is_absolute() else Path.home() / ".cache"
    # A bucket's name means the same in all of Amazon's regions, but not on another server.
    server = "" if bucket.server.endswith(".amazonaws.com") else bucket.server
    digest = sha256(f"{server} {bucket.url}".encode()).hexdigest()[:_DIGITS]
    name = re.sub(r"[^\w-]", "-", Path(str(bucket.url)).stem, flags=re.ASCII)[:_MAX_NAME_LENGTH]
    return cache / "prefect-uq" / digest / f"{name}.uq"


@contextmanager
def _refusing() -> Iterator[None]:
    """Treat trouble with the bucket as bad input, as it is before anything has been written."""
    try:
        yield
    except BucketError as error:
        raise InputError(str(error)) from None


class WorkingCopy:
    """The `Remote` of a campaign in a bucket; store/remote.py says what each method is for."""

    def __init__(self, bucket: Bucket, folder: Path) -> None:
        self.bucket, self._folder, self.url = bucket, folder, str(bucket.url)
        self._lease: Lease | None = None
        # What the writer knows of the bucket. It is None if that must be read again.
        self._known: Fetched | None = None
        # The checksum of the journal's first line, which the next entry of the log follows.
        self._last_commit: str | None = None
        # The token of this process's last turn at writing, and the journal that it ended with.
        self._last_turn: tuple[str | None, bytes] = None, b""
        self._is_settled = True
        self._has_conditions = False
        self._mutex = threading.RLock()

    def refresh(self) -> None:
        if self._lease:
            if not self._known:
                with self._mutex:
                    self._catch_up()
            return
        if not self.bucket.is_patient:
            self.bucket.leaving.clear()
        if not self._folder.parent.exists():
            # Nothing is created for a bucket that cannot be reached.
            self.bucket.get(LOCK)
        with self._updating_alone():
            if not Found.read(self.bucket).is_held_through(self._folder):
                self._update()

    @contextmanager
    def holding(self, holder: dict[str, Any]) -> Iterator[None]:
        lease = Lease(self.bucket, holder)
        self.bucket.leaving.clear()
        # If this turn ends before its fence stands, the next writer must make one.
        self.bucket.is_patient, self._is_settled = True, False
        try:
            with _refusing():
                self._begin_turn(lease)
            yield
        finally:
            self._lease = None
            lease.release(is_settled=self._is_settled)
            self.bucket.is_patient = False
            self._last_turn = lease.token, journal.read(self._folder)

    @contextmanager
    def reserving(self, holder: dict[str, Any]) -> Iterator[Callable[[], None]]:
        # This lease outlasts the turns at writing, whose ends must not cut its requests short.
        lease = Lease(Bucket(self.bucket.url, self.bucket.client), holder, FLOW_LOCK)
        try:
            with _refusing():
                lease.take(None)
            yield lease.confirm
        finally:
            lease.release(is_settled=True)

    def names_a_flow(self) -> bool:
        with _refusing():
            return bool(Found.read(self.bucket, FLOW_LOCK).holder)

    def _begin_turn(self, lease: Lease) -> None:
        own_token, own_journal = self._last_turn
        before = lease.take(own_token).contents
        if not self._has_conditions:
            lease.require_conditions()
            self._has_conditions = True
        if not before.get("is_settled"):
            fence(self.bucket)
        with self._updating_alone(), self._mutex:
            is_unchanged = before.get("is_settled") and before.get("token") == own_token
            if self._known and is_unchanged and journal.read(self._folder) == own_journal:
                lease.renew(has_copy=True)
            else:
                self._read_as_writer(lease)
            self._lease, self._is_settled = lease, True

    def _read_as_writer(self, lease: Lease) -> None:
        """Update the working copy, and finish any commit that a writer has left halfway."""
        fetched = self._update()
        # This proves that the log's end, as just read, does not lie beyond another writer's fence.
        lease.renew(has_copy=True)
        put_in_place(self.bucket, fetched.unplaced, fetched.etags, lease.renew)
        if fetched.unplaced_commit:
            fetched.log.clear_up_to(fetched.unplaced_commit)
        self._last_commit = checksum(journal.first_line(journal.read(self._folder)))
        self._known = Fetched(fetched.log, fetched.etags, {})

    def _catch_up(self) -> tuple[Lease, Fetched]:
        assert self._lease, "a campaign is only written under its lock"
        if not self._known:
            self._read_as_writer(self._lease)
        assert self._known
        return self._lease, self._known

    def confirm(self) -> None:
        if lease := self._lease:
            lease.confirm()

    def running_holder(self) -> str | None:
        found = Found.read(self.bucket)
        return describe(found.holder) if found.is_held and found.holder["running"] else None

    @contextmanager
    def _writing(self) -> Iterator[tuple[Lease, Fetched]]:
        with self._mutex:
            try:
                yield self._catch_up()
            except BaseException:
                # The write may have reached the bucket, or may yet, and not the working copy.
                self._known, self._is_settled = None, False
                raise

    @contextmanager
    def appending(self, records: bytes) -> Iterator[None]:
        with self._writing() as (lease, known):
            if records:
                known.log.add(Entry(self._last_commit, {}, records), lease.renew)
            yield

    @contextmanager
    def committing(self, number: int, files: Changes) -> Iterator[None]:
        with self._writing() as (lease, known):
            if number <= commit.last_number(self._folder):
                raise CampaignError(f"{self.url}: has changed since it was read. Run this again.")
            entry = known.log.add(Entry(self._last_commit, files), lease.renew)
            yield
            self._last_commit = checksum(journal.first_line(files[commit.JOURNAL] or b""))
            put_in_place(self.bucket, files, known.etags, lease.renew)
            known.log.clear_up_to(entry)

    def publish(self, path: Path) -> None:
        try:
            self.bucket.put(path.name, path.read_bytes(), ContentType="text/html; charset=utf-8")
        except BucketError as error:
            raise BucketError(f"{error}\nThe report is only on this machine, as {path}") from None

    def stop_waiting(self) -> None:
        self.bucket.leaving.set()

    @contextmanager
    def _updating_alone(self) -> Iterator[None]:
        """Keep other processes from updating the working copy meanwhile. They may read it."""
        home = self._folder.parent
        try:
            home.mkdir(mode=0o700, parents=True, exist_ok=True)
            self._folder.mkdir(exist_ok=True)
            descriptor = os.open(home / URL_FILE, os.O_RDWR | os.O_CREAT, 0o666)
        except OSError as error:
            raise InputError(
                f"{self.url}: its working copy cannot be made in {home}: {error.strerror}. Set "
                "XDG_CACHE_HOME to a folder that you can write to."
            ) from None
        with open(descriptor, "r+b") as file:
            # Some cluster file systems have no flock.
            with suppress(OSError):
                fcntl.flock(file, fcntl.LOCK_EX)
            if not file.read():
                file.write(self.url.encode())
            yield

    def _update(self) -> Fetched:
        folder, self._known = self._folder, None
        commit.recover(folder)
        fetched = fetch(self.bucket, folder)
        if fetched.is_empty:
            self._set_aside()
        elif changes := fetched.changes:
            # Deletions come first, since a file may be in the way of a folder.
            ordered = dict(sorted(changes.items(), key=lambda item: item[1] is not None))
            # The bucket may have been restored from a copy, so this is not the commit's own number.
            commit.commit_here(folder, commit.last_number(folder) + 1, ordered)
        return fetched

    def _set_aside(self) -> None:
        """Move away the copy of a campaign that has left its bucket. It may be the only one."""
        found = [p for p in self._folder.iterdir() if p.name != LOCK and not p.is_symlink()]
        if found:
            aside = Path(mkdtemp(prefix="former-", dir=self._folder.parent), self._folder.name)
            aside.mkdir()
            for path in found:
                path.rename(aside / path.name)
            logging.getLogger("prefect_uq").warning(
                f"Warning: {self.url}: no longer holds the campaign that this machine has a copy "
                f"of. That copy is now the campaign folder {aside}. Delete it unless you need it."
            )
