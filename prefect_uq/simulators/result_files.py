"""Finding a run's result files, and telling them from old results that were copied in."""

import glob
import json
import os
import re
from collections.abc import Iterable
from contextlib import suppress
from fnmatch import fnmatchcase
from functools import cached_property
from pathlib import Path

from prefect_uq.errors import listing
from prefect_uq.files.writing import write_file
from prefect_uq.simulators.run_record import sizes_at_end
from prefect_uq.store.outcome import RunFailed

# Lists the size and modification time of each file that was in the folder before the run.
_INITIAL_FILES = ".initial-files"
_NUMBER_IN_NAME = re.compile(r"\d+(?:\.\d+)?(?:e[-+]?\d+)?")


class DamagedResult(RunFailed):
    """A file that an output is read from has shrunk or gone since the run ended."""


def matching_files(folder: Path, pattern: str) -> list[Path]:
    """Return the files in a folder that a name with wildcards matches."""
    if glob.escape(pattern) == pattern or (folder / pattern).exists():
        return [folder / pattern]
    names = sorted(glob.glob(pattern, root_dir=folder, recursive=True))
    return [folder / name for name in names if (folder / name).is_file()]


def note_initial_files(folder: Path, paths: Iterable[Path]) -> None:
    """Record the files that were copied or linked into a run's folder, before the run starts."""
    stamps = {os.path.relpath(path, folder): _stamp(path) for path in paths if path.is_file()}
    if stamps:
        write_file(folder / _INITIAL_FILES, json.dumps(stamps))


def _stamp(path: Path) -> list[int]:
    status = path.stat()
    return [status.st_size, status.st_mtime_ns]


def _may_match(name: str, pattern: str) -> bool:
    """Tell whether a name with wildcards can mean a file, which need not exist any more."""
    if "**" in pattern:
        return fnmatchcase(name, pattern.replace("**/", "*"))
    return name == pattern or (name.count("/") == pattern.count("/") and fnmatchcase(name, pattern))


class ResultFiles:
    """The files of one run's folder, after the run."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder

    def find(self, pattern: str, *, latest: bool) -> tuple[Path, list[str]]:
        """Return the one file that an output's `file` means, and notes on how it was chosen."""
        self.refuse_if_damaged(pattern)
        matches = matching_files(self._folder, pattern)
        if not matches:
            raise RunFailed(f"{pattern}: there is no such file.")
        fresh = [path for path in matches if not self._is_stale(path)] or matches[-1:]
        old = [path for path in matches if path not in fresh]
        notes = [f"passed over {self._names(old)}, which the run did not write"] * bool(old)
        if len(fresh) == 1:
            return fresh[0], notes
        if not latest:
            raise RunFailed(
                f"{pattern} matches {len(fresh)} files: {self._names(fresh)}. "
                "Name one, or add latest = true."
            )
        path, rule = self._latest(fresh)
        return path, [*notes, f"{len(fresh):,} files match; took the one {rule}"]

    def refuse_if_damaged(self, pattern: str) -> None:
        """Raise `DamagedResult` if a file that `pattern` means has shrunk or gone since the run.

        A number that is cut short is still a number, and `latest` would take an earlier file.
        """
        pattern = os.path.normpath(pattern)
        if (path := self._folder / pattern).is_symlink():
            pattern = os.path.relpath(os.path.realpath(path), self._folder.resolve())
        for name in (name for name in self._sizes if _may_match(name, pattern)):
            try:
                # Only opening a file makes a network file system show its present size.
                with (self._folder / name).open("rb") as file:
                    size = os.fstat(file.fileno()).st_size
            except FileNotFoundError:
                raise DamagedResult(f"{name} has gone since the run ended.") from None
            except OSError:
                # The reader reports this, if it needs the file.
                continue
            if size < self._sizes[name]:
                raise DamagedResult(
                    f"{name} has been cut from {self._sizes[name]:,} to {size:,} bytes since the "
                    "run ended."
                )

    def refuse_if_stale(self, path: Path, source: str) -> None:
        """Fail a run that has left a result file as it was. `source` is where the value stood."""
        if self._is_stale(path):
            raise RunFailed(
                f"{self._names([path])} was copied in and never rewritten, so the solver has not "
                f"made this result: {source}\nCheck the run's log, and remove old results from the "
                "files that are copied or linked."
            )

    def _latest(self, paths: list[Path]) -> tuple[Path, str]:
        """Go by the times or steps in the names, if they differ in nothing else, or else by age."""
        names = [os.path.relpath(path, self._folder) for path in paths]
        keys: list[list[float]] | list[int]
        if len({_NUMBER_IN_NAME.sub("0", name) for name in names}) == 1:
            keys = [list(map(float, _NUMBER_IN_NAME.findall(name))) for name in names]
            rule = "with the highest number in its name"
        else:
            keys, rule = [path.stat().st_mtime_ns for path in paths], "written last"
        best = [path for path, key in zip(paths, keys, strict=True) if key == max(keys)]
        if len(best) > 1:
            raise RunFailed(f"{self._names(best)} are equally recent. Name one in file.")
        return best[0], rule

    def _is_stale(self, path: Path) -> bool:
        before = self._initial.get(os.path.relpath(path, self._folder))
        return before is not None and path.is_file() and before == _stamp(path)

    @cached_property
    def _sizes(self) -> dict[str, int]:
        return sizes_at_end(self._folder)

    @cached_property
    def _initial(self) -> dict[str, list[int]]:
        with suppress(OSError, ValueError):
            return json.loads((self._folder / _INITIAL_FILES).read_text())
        return {}

    def _names(self, paths: list[Path]) -> str:
        return listing(os.path.relpath(path, self._folder) for path in paths)
