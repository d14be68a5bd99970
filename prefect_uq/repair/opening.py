"""Opening a campaign's store: every file is checked, and damage is repaired or refused."""

import logging
from contextlib import suppress
from pathlib import Path

from prefect_uq.analysis.derived_outputs import update_derived_outputs
from prefect_uq.errors import CampaignError, InputError
from prefect_uq.repair.chunks import repair_chunks
from prefect_uq.repair.damage import Damage, samples_in_words
from prefect_uq.repair.inspection import inspect
from prefect_uq.repair.metadata import restore_copies, restore_metadata
from prefect_uq.store import journal
from prefect_uq.store.checksums import CHECKSUMS, METADATA
from prefect_uq.store.commit import JOURNAL, MANIFEST
from prefect_uq.store.files import DamagedStore, Files
from prefect_uq.store.folder import holds_campaign
from prefect_uq.store.last_commit import LastCommit
from prefect_uq.store.remote import address
from prefect_uq.store.settling import settle
from prefect_uq.store.store import Store

# A store without checksums is opened this many times, if a writer keeps changing it.
_MAX_ATTEMPTS = 10


def open_store(folder: Path, *, needs_results: bool = False) -> Store:
    """Open a campaign, and warn of any damage or raise `DamagedStore`, as `judge` decides."""
    store, damage = examine(folder)
    judge(damage, needs_results=needs_results)
    return store


def judge(damage: Damage, *, needs_results: bool = False, accept_losses: bool = False) -> None:
    """Log a warning of any damage, or raise `DamagedStore` if it is too much to go on with.

    It is if something about the runs is lost, unless told to `accept_losses`. With `needs_results`,
    it also is if a check's results are lost. Otherwise that check is simply due again.
    """
    if (damage.losses and not accept_losses) or (damage.lost_results and needs_results):
        raise damage.error()
    if damage:
        logging.getLogger("prefect_uq").warning(f"Warning: {damage.description()}")


def open_to_read(folder: Path, *, needs_results: bool = False) -> Store:
    """Open a campaign without its lock. The result must never be saved.

    To read the indices or other stored results, do so within `reading.read_between_checks`.
    """
    require_campaign(folder)
    store = open_store(folder, needs_results=needs_results)
    settle(store, without_waiting=True)
    update_derived_outputs(store)
    return store


def require_campaign(folder: Path) -> None:
    if not holds_campaign(folder):
        raise InputError(
            f"{address(folder)}: there is no campaign yet. Start it with `prefect-uq run`."
        )


def open_overview(folder: Path) -> Store:
    """Open a campaign to read only its metadata and its runs' statuses. This reports nothing.

    Just those files are checked, unless one is damaged. The result must never be saved.
    """
    with suppress(DamagedStore):
        if LastCommit.of(folder).inventory:
            store = Store(Files(folder, check_all=False))
            # The earlier revisions' metadata must be readable too.
            store.history()
            return store
    return examine(folder)[0]


def examine(folder: Path) -> tuple[Store, Damage]:
    """Return the store as it would be after every repair, and the damage. This reports nothing."""
    for _ in range(_MAX_ATTEMPTS):
        files = Files(folder)
        try:
            store, damage = _repaired(files)
        except DamagedStore:
            if _is_certain(files):
                raise
            continue
        if not damage or _is_certain(files):
            return store, damage
    raise CampaignError(f"{address(folder)}: kept changing while it was read. Try again.")


def _is_certain(files: Files) -> bool:
    """Tell damage from a commit that came during the inspection of a store without checksums."""
    return bool(files.last.inventory) or LastCommit.of(files.folder).identity == files.last.identity


def _repaired(files: Files) -> tuple[Store, Damage]:
    damage = Damage(files.folder)
    if not files.last.inventory:
        if METADATA not in files:
            return Store(files), damage
        inspect(files, damage)
    elif files.damaged:
        restore_copies(files, damage)
        restore_metadata(files, damage)
    if files.damaged:
        repair_chunks(files, damage)
    store = Store(files)
    _examine_commit(files.last, damage)
    _examine_journal(files.last, store, damage)
    files.needs_commit = bool(damage)
    return store, damage


def _examine_commit(last: LastCommit, damage: Damage) -> None:
    if not last.has_sound_manifest:
        damage.notes.append(f"{MANIFEST} is damaged or names other files, so it is ignored.")
    if last.inventory and last.copies[CHECKSUMS] != last.inventory:
        fault = "is from another time" if last.copies[CHECKSUMS] else "is missing or damaged"
        damage.notes.append(f"{CHECKSUMS} {fault}. It is rebuilt from the journal.")


def _examine_journal(last: LastCommit, store: Store, damage: Damage) -> None:
    """Note any lost records. Their runs are simply still pending, so that needs no decision."""
    if last.has_stale_journal or not last.journal:
        fault = "is from another time, and is ignored" if last.journal else "is missing or empty"
        damage.notes.append(
            f"{JOURNAL} {fault}. Any run whose result had not yet reached the arrays is pending."
        )
        return
    if last.inventory and not last.copies[JOURNAL]:
        damage.notes.append(f"{JOURNAL}, line 1, is damaged. It is rebuilt from {CHECKSUMS}.")
    outcomes, lines = journal.replay(last.journal)
    for number, samples in lines.items():
        run = f"what seems to be {samples_in_words(samples)}" if samples else "a run"
        damage.notes.append(
            f"{JOURNAL}, line {number}, is damaged. It held the result of {run}, which is pending "
            "again."
        )
    if unknown := [run.sample for run in outcomes if store.status_of(run.sample) is None]:
        damage.notes.append(
            f"{JOURNAL} has a result for {samples_in_words(unknown)}, which the campaign does not "
            "have. It is ignored."
        )
