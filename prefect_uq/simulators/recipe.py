"""What goes into a command's run folder, checked before any run starts."""

import codecs
import glob
import json
import os
import shlex
import shutil
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import jinja2
import numpy as np

from prefect_uq.errors import InputError
from prefect_uq.files.text import read_text
from prefect_uq.simulators import dakota, templates
from prefect_uq.simulators.base import Job, Launch, beside, digest, place_of
from prefect_uq.store.outcome import RunFailed
from prefect_uq.study.model import Study, inputs_of
from prefect_uq.study.outputs import Output, known_shapes
from prefect_uq.study.variable_order import variable_order

_FIRST_LINE_BYTES = 1000
# Other files named by a command may be logs or databases, which change without the simulator.
_SCRIPTS = {
    ".py",
    ".sh",
    ".bash",
    ".jl",
    ".m",
    ".r",
    ".pl",
    ".rb",
    ".js",
    ".lua",
    ".tcl",
    ".jar",
    ".awk",
}


class Recipe:
    def __init__(self, study: Study, sources: list[Path]) -> None:
        place = place_of(study)
        self._settings = settings = study.simulator
        self._home, self._place = study.folder, place
        execution = study.execution
        # A cluster's nodes may have programs that this machine lacks.
        self._elsewhere = bool(
            execution.address or execution.cluster_class or execution.runner == "slurm"
        )
        self._copies = _matching(study, "copy", settings.copy_files)
        self._links = _matching(study, "link", settings.link)
        self._decks = {
            target: (read_text(path), path.stat().st_mode & 0o777 | 0o600)
            for target, name in settings.templates.items()
            for path in [beside(study, "templates", name)]
        }
        self._provided = [*self._decks, *(path.name for path in self._copies + self._links)]
        for name in self._provided:
            if self._provided.count(name) > 1 or name == "inputs.json":
                raise InputError(
                    f"{place}: two files would be {name!r} in a run's folder. Rename one."
                )
        if settings.stdin not in (None, "inputs.json", *self._provided):
            raise InputError(
                f"{place}.stdin: no run's folder has {settings.stdin!r}. Name a template."
            )
        inputs = inputs_of(study)
        self._order = variable_order(study)
        self._continuous = {name for name, item in inputs.sampled.items() if not item.discrete}
        if settings.protocol == "dakota":
            for name in (*study.inputs, *settings.outputs):
                if len(name.split()) > 1:
                    raise InputError(
                        f"{place}: Dakota's files cannot hold the space in {name!r}. Rename it."
                    )
        middle = Job(0, 1, inputs.rows(inputs.x(np.full((1, inputs.d), 0.5)))[0])
        context = self._context(middle, Path("run"))
        for target, (text, _) in self._decks.items():
            templates.check(text, context, str(self._home / settings.templates[target]))
        self._command = list(settings.command or [])
        for word in self._command:
            templates.check(word, context, f"{place}.command")
        for path in (*self._copies, *self._links):
            if (
                path.is_file()
                and path.suffix == ".sh"
                and path.name in map(os.path.normpath, self._command)
            ):
                _refuse_windows_script(path, place, is_shell=True)
        self._sources = sources + self._find_sources(context)

    def _find_sources(self, context: dict[str, Any]) -> list[Path]:
        """Check the program and its scripts; return the files whose edits make a new version."""
        sources = list(self._copies)
        sources += [path for path in self._links if path.suffix.lower() in _SCRIPTS]
        for k, word in enumerate(self._command):
            if not templates.names_in(word) <= {"study_dir"}:
                continue
            word = templates.render(word, context)
            if os.path.normpath(word) in self._decks:
                continue
            if k == 0:
                sources += self._check_program(word)
            elif Path(word).suffix.lower() in _SCRIPTS:
                sources += self._check_script(word)
        return sources

    def _check_program(self, word: str) -> list[Path]:
        path = Path(self._program(word))
        if path.is_absolute() and path.is_relative_to(self._home):
            if not path.is_file():
                raise InputError(
                    f"{self._place}.command: there is no program {path}. Correct the path."
                )
            if not os.access(path, os.X_OK):
                raise InputError(f"{self._place}.command: cannot be executed. Run: chmod +x {path}")
            _refuse_windows_script(path, self._place)
            # A link into the system is an interpreter, as in a virtual environment.
            return [path] if path.resolve().is_relative_to(self._home.resolve()) else []
        if not shutil.which(path) and not self._elsewhere:
            raise InputError(
                f"{self._place}.command: the program {word!r} is not on the PATH or in "
                f"{self._home}. "
                "Install it, or give its path as the list's first word."
            )
        return []

    def _check_script(self, word: str) -> list[Path]:
        if os.path.isabs(word):
            if os.path.isfile(word):
                if word.endswith((".sh", ".bash")):
                    _refuse_windows_script(Path(word), self._place, is_shell=True)
                return [Path(word)]
            if word.startswith(f"{self._home}/") and " " not in word.removeprefix(str(self._home)):
                raise InputError(f"{self._place}.command: there is no {word}. Correct the path.")
        elif os.path.isfile(self._home / word) and Path(word).parts[0] not in self._provided:
            raise InputError(
                f"{self._place}.command: each run starts in a folder of its own, without {word}. "
                f'Write "{{{{ study_dir }}}}/{word}", or add copy = ["{word}"].'
            )
        return []

    def _program(self, word: str) -> str:
        if os.path.normpath(word) in self._decks:
            return f"./{word}"
        local = self._home / word
        return (
            str(local)
            if "/" in word or (os.path.isfile(local) and not shutil.which(word))
            else word
        )

    def version(self, outputs: Mapping[str, Output] | None = None) -> str:
        """With `outputs`, return the version that this command would have with those readers."""
        settings = self._settings
        outputs = settings.outputs if outputs is None else outputs
        readers = {
            name: spec.model_dump(exclude_defaults=True, exclude={"units"})
            for name, spec in sorted(outputs.items())
        }
        decks = {target: text for target, (text, _) in sorted(self._decks.items())}
        # A Dakota driver's results are told apart by their order alone.
        order = list(outputs) if settings.protocol == "dakota" else None
        # Only keys that are set count, so that an older campaign keeps its version.
        driver = settings.dakota.model_dump(exclude_defaults=True)
        parts = [self._command, order, settings.stdin, readers, decks, *self._sources]
        return digest([*parts, *filter(None, [driver])])

    def stamps(self) -> list[object]:
        """Return something that changes when a source file does, and is quick to get."""
        found = (path.stat() for path in self._sources if path.exists())
        return [(stat.st_mtime_ns, stat.st_size) for stat in found]

    def _context(self, job: Job, folder: Path) -> dict[str, Any]:
        places = {"study_dir": str(self._home), "run_dir": str(folder)}
        return {"inputs": job.inputs, "sample": job.sample, **places, **job.inputs}

    def prepare(self, job: Job, folder: Path) -> Launch:
        """Fill a run's folder."""
        (folder / "inputs.json").write_text(json.dumps(job.inputs, indent=1) + "\n")
        for path in self._copies:
            copy: Any = shutil.copytree if path.is_dir() else shutil.copy
            copy(path, folder / path.name)
        for path in self._links:
            # A relative link survives the move of the study with its campaign.
            (folder / path.name).symlink_to(os.path.relpath(path.resolve(), folder.resolve()))
        context = self._context(job, folder)
        try:
            program, *arguments = (templates.render(word, context) for word in self._command)
            decks = {
                name: templates.render(text, context) for name, (text, _) in self._decks.items()
            }
        except (jinja2.TemplateError, ArithmeticError, TypeError, ValueError) as error:
            raise RunFailed(f"a template could not be filled: {error}") from None
        for target, text in decks.items():
            (folder / target).parent.mkdir(parents=True, exist_ok=True)
            (folder / target).write_text(text, encoding="utf-8")
            (folder / target).chmod(self._decks[target][1])
        launch = Launch([self._program(program), *arguments], self._settings.stdin)
        return (
            self._for_dakota(job, folder, launch) if self._settings.protocol == "dakota" else launch
        )

    def _for_dakota(self, job: Job, folder: Path, launch: Launch) -> Launch:
        values = {name: job.inputs[name] for name in self._order}
        shapes = known_shapes(self._settings.outputs)
        settings, driver = self._settings.dakota, self._command[0]
        text = dakota.parameters(values, self._continuous, shapes, job.sample + 1, settings, driver)
        (folder / dakota.PARAMETERS).write_text(text, encoding="utf-8")
        # Dakota lets a driver call its neighbours by name, and tells it the files' names.
        return Launch(
            [*launch.arguments, dakota.PARAMETERS, dakota.RESULTS],
            launch.stdin,
            {"DAKOTA_PARAMETERS_FILE": dakota.PARAMETERS, "DAKOTA_RESULTS_FILE": dakota.RESULTS},
            [".", str(self._home)],
        )


def _matching(study: Study, key: str, patterns: list[str]) -> list[Path]:
    """Return the files that `key` names, with wildcards as in Dakota's work directories."""
    paths = []
    for pattern in patterns:
        names = [pattern]
        if glob.escape(pattern) != pattern and not (study.folder / pattern).exists():
            matches = sorted(glob.glob(pattern, root_dir=study.folder))
            # The study changes between sittings, and its campaign with every run.
            own = study.file and study.file.name
            names = [n for n in matches if n != own and not n.endswith((".uq", ".check"))] or names
        paths += [beside(study, key, name) for name in names]
    return list(dict.fromkeys(paths))


def _refuse_windows_script(path: Path, place: str, *, is_shell: bool = False) -> None:
    """The system would report that the script, or its interpreter, does not exist."""
    with suppress(PermissionError), path.open("rb") as file:
        first = file.readline(_FIRST_LINE_BYTES)
        if first.startswith(codecs.BOM_UTF8 + b"#!"):
            raise InputError(
                f"{place}.command: {path} starts with a byte-order mark, which hides its first "
                "line from the system. Save it as UTF-8 without one."
            )
        if first.endswith(b"\r\n") and (is_shell or first.startswith(b"#!")):
            raise InputError(
                f"{place}.command: {path} has Windows line ends, so its first line cannot be run. "
                f"Convert it with: sed -i 's/\\r$//' {shlex.quote(str(path))}"
            )
