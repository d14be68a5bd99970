"""Finding the program and the scripts that a command names, and refusing those that cannot run."""

import codecs
import os
import shlex
import shutil
from contextlib import suppress
from pathlib import Path

from prefect_uq.errors import InputError
from prefect_uq.simulators.base import place_of
from prefect_uq.simulators.staging import StagedFiles
from prefect_uq.study.model import Study

# Files with these suffixes are part of the simulator. Other files that a command names may be
# logs or databases, which change while the simulator stays the same.
SCRIPT_SUFFIXES = frozenset(
    [".py", ".sh", ".bash", ".jl", ".m", ".r", ".pl", ".rb", ".js", ".lua", ".tcl", ".jar", ".awk"]
)

# The first line of a script is looked for in this many bytes.
_FIRST_LINE_BYTES = 1000


class Programs:
    """`search_path` is the PATH that the runs will have, or None if it is this process's."""

    def __init__(self, study: Study, files: StagedFiles, search_path: str | None) -> None:
        self._home, self._files, self._search_path = study.folder, files, search_path
        self._place = f"{place_of(study)}.{'steps' if study.simulator.steps else 'command'}"
        execution = study.execution
        # A cluster's nodes may have programs that this machine lacks.
        self._runs_elsewhere = execution.is_remote

    def resolve(self, word: str, *, is_first_step: bool) -> str:
        """Return what to execute, from the run's folder, for the first word of a command."""
        in_folder, local = os.path.join(".", os.path.normpath(word)), self._home / word
        if os.path.normpath(word) in self._files.decks:
            return in_folder
        if "/" not in word and shutil.which(word, path=self._search_path):
            return word
        if os.path.isfile(local):
            return str(local)
        if self._files.provides(word):
            return in_folder
        if "/" in word and (is_first_step or os.path.isabs(word)):
            return str(local)
        # It is on a node's PATH, or an earlier step builds it.
        return word

    def check_program(self, word: str, *, is_first_step: bool) -> list[Path]:
        """Refuse a program that is missing. Return it if editing it makes a new simulator."""
        if os.path.normpath(word) in self._files.decks:
            return []
        resolved = self.resolve(word, is_first_step=is_first_step)
        if resolved.startswith("./") and (source := self._files.source_of(word)):
            self._check_executable(source)
            return []
        path = Path(resolved)
        if path.is_absolute() and path.is_relative_to(self._home):
            self._check_executable(path)
            # A link out of the study's folder leads to an interpreter, as in a virtual environment.
            return [path] if path.resolve().is_relative_to(self._home.resolve()) else []
        is_built = "/" in word and not path.is_absolute()
        if not (is_built or self._runs_elsewhere or shutil.which(path, path=self._search_path)):
            raise InputError(
                f"{self._place}: the program {word!r} is not on the PATH or in {self._home}. "
                "Install it, or give its path as the list's first word."
            )
        return []

    def check_argument(self, word: str) -> list[Path]:
        """Refuse a script that the run would not find. Return it if it is part of the simulator."""
        suffix = Path(word).suffix.lower()
        if suffix not in SCRIPT_SUFFIXES or os.path.normpath(word) in self._files.decks:
            return []
        is_shell = suffix in (".sh", ".bash")
        if not os.path.isabs(word):
            if source := self._files.source_of(word):
                if is_shell:
                    self._refuse_windows_script(source, is_shell=True)
            elif os.path.isfile(self._home / word):
                raise InputError(
                    f"{self._place}: each run starts in a folder of its own, without {word}. "
                    f'Write "{{{{ study_dir }}}}/{word}", or add copy = ["{word}"].'
                )
        elif os.path.isfile(word):
            if is_shell:
                self._refuse_windows_script(Path(word), is_shell=True)
            return [Path(word)]
        elif word.startswith(f"{self._home}/") and " " not in word.removeprefix(str(self._home)):
            raise InputError(f"{self._place}: there is no {word}. Correct the path.")
        return []

    def _check_executable(self, path: Path) -> None:
        if not path.is_file():
            raise InputError(f"{self._place}: there is no program {path}. Correct the path.")
        if not os.access(path, os.X_OK):
            raise InputError(f"{self._place}: cannot be executed. Run: chmod +x {path}")
        self._refuse_windows_script(path, is_shell=False)

    def _refuse_windows_script(self, path: Path, *, is_shell: bool) -> None:
        """Name the real cause, where the system would say that the interpreter does not exist."""
        with suppress(PermissionError, IsADirectoryError), path.open("rb") as file:
            first = file.readline(_FIRST_LINE_BYTES)
            if first.startswith(codecs.BOM_UTF8 + b"#!"):
                raise InputError(
                    f"{self._place}: {path} starts with a byte-order mark, which hides its first "
                    "line from the system. Save it as UTF-8 without one."
                )
            if first.endswith(b"\r\n") and (is_shell or first.startswith(b"#!")):
                raise InputError(
                    f"{self._place}: {path} has Windows line ends, so its first line cannot be "
                    f"run. Convert it with: sed -i 's/\\r$//' {shlex.quote(str(path))}"
                )
