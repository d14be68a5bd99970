"""What was found wrong with a campaign folder, and how it is put to the user."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from prefect_uq.errors import listing
from prefect_uq.store.cases import sample_of
from prefect_uq.store.checksums import ZARR
from prefect_uq.store.files import DamagedStore
from prefect_uq.store.remote import address

# A message lists this many damaged files, and counts the rest.
_MAX_LINES = 20


@dataclass
class Damage:
    """Sentences about damaged files, sorted by what it takes to go on without them."""

    folder: Path
    # Damage that needs no decision, mostly because the file has been rebuilt.
    notes: list[str] = field(default_factory=list)
    # Results of checks, which a writer works out again from the runs.
    lost_results: list[str] = field(default_factory=list)
    # What cannot be rebuilt with certainty. Only the user may decide to go on without it.
    losses: list[str] = field(default_factory=list)
    # The finished runs that going on would make again.
    lost_runs: set[int] = field(default_factory=set)

    def __bool__(self) -> bool:
        return bool(self.notes or self.lost_results or self.losses)

    def note_rebuilt(self, key: str, fault: str, source: str) -> None:
        self.notes.append(f"{ZARR}/{key} {fault}. It is rebuilt from {source}.")

    def description(self) -> str:
        lines = [*self.losses, *self.lost_results, *self.notes]
        if len(lines) > _MAX_LINES:
            lines[_MAX_LINES:] = [f"{len(lines) - _MAX_LINES:,} more files are damaged."]
        return "\n  ".join([f"{address(self.folder)}: is damaged.", *lines])

    def error(self) -> DamagedStore:
        if not self.losses:
            advice = "No run is lost. `prefect-uq run`, or `ask`, works the results out again."
        else:
            runs = f"queues {samples_in_words(self.lost_runs)} to be run again"
            advice = (
                "Nothing was changed. Restore the whole folder from a copy. Or go on without what "
                "is lost: `prefect-uq retry STUDY` (in Python, Campaign.retry()) repairs the store "
                f"as described, and {runs if self.lost_runs else 'queues no run'}."
            )
        return DamagedStore(f"{self.description()}\n{advice}")


def samples_in_words(runs: Iterable[int]) -> str:
    """Return a phrase such as "samples 0 to 31, 40", for samples or for their runs."""
    numbers = np.unique(sample_of(np.fromiter(runs, np.int64)))
    if not len(numbers):
        return "no sample"
    stretches = np.split(numbers, np.flatnonzero(np.diff(numbers) > 1) + 1)
    words = (f"{part[0]} to {part[-1]}" if len(part) > 1 else part[0] for part in stretches)
    return f"sample{'s' * (len(numbers) > 1)} {listing(words)}"
