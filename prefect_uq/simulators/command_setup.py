"""How a command's run is set up and started. All that can be is checked before the first run."""

import os
import shlex
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from prefect_uq.errors import InputError
from prefect_uq.files.writing import write_file
from prefect_uq.simulators import dakota, templates
from prefect_uq.simulators.base import Job, Launch, digest, existing_path, place_of, source_files
from prefect_uq.simulators.programs import SCRIPT_SUFFIXES, Programs
from prefect_uq.simulators.run_record import RECORD_FILE
from prefect_uq.simulators.staging import INPUTS_FILE, StagedFiles
from prefect_uq.simulators.templates import Template
from prefect_uq.store.cases import sample_of
from prefect_uq.store.outcome import RunFailed
from prefect_uq.study.derived_inputs import central_point
from prefect_uq.study.model import Study, in_case, inputs_of, read_by_formulas
from prefect_uq.study.outputs import Output, known_shapes
from prefect_uq.study.variable_order import variable_order

# One line of the script that runs several steps. A step that fails notes its number in the run's
# record and ends the script. `exec` keeps the shell from taking a program for one of its built-ins.
_STEP = (
    '(exec {command}) < {stdin} || {{ status=$?; echo "step {number}" >> {record}; exit $status; }}'
)
# The keys of an output that only label its numbers, and so make no new version of the simulator.
_LABEL_KEYS = {"units", "coordinate_units"}


class CommandSetup:
    """The files, arguments and environment of a study's runs, and the version that they make up."""

    def __init__(self, study: Study) -> None:
        study = in_case(study)
        self._settings = settings = study.simulator
        self._home, place, names = study.folder, place_of(study), list(study.inputs)
        self._files = StagedFiles(study)
        key = "steps" if settings.steps else "command"
        self._commands = [
            [Template(word, names, f"{place}.{key}") for word in command]
            for command in settings.commands
        ]
        self._variables = {
            name: Template(value, names, f"{place}.env.{name}")
            for name, value in settings.env.items()
        }
        if settings.stdin is not None and not self._files.provides(settings.stdin):
            raise InputError(
                f"{place}.stdin: no run's folder has {settings.stdin!r}. Name a template."
            )
        inputs = inputs_of(study)
        self._order, self._read = variable_order(study), read_by_formulas(study)
        self._continuous = {name for name, item in inputs.sampled.items() if not item.discrete}
        if settings.protocol == "dakota":
            for name in (name for name in (*names, *settings.outputs) if len(name.split()) > 1):
                raise InputError(
                    f"{place}: Dakota's files cannot hold the space in {name!r}. Rename it."
                )
        at_medians = Job(0, 1, inputs.rows(central_point(inputs))[0])
        context = self._context(at_medians, Path("run"))
        for template in self._templates().values():
            for part in template:
                part.check(context)
        path = self._variables.get("PATH")
        self._programs = Programs(study, self._files, path.render(context) if path else None)
        self._sources = [existing_path(study, "sources", name) for name in settings.sources]
        self._sources += self._checked_sources(context)

    def input_destinations(self) -> dict[str, list[str]]:
        """Return, for each input, the templates, arguments and variables that it goes into."""
        found: dict[str, list[str]] = {name: [] for name in self._order}
        for label, parts in self._templates().items():
            for name in {name for part in parts for name in part.inputs_used}:
                found[name].append(label)
        return found

    def unused_inputs(self) -> list[str]:
        """Return the inputs that no template or formula uses, in a study that relies on templates.

        The solver may still read them from inputs.json, but more likely it never sees them.
        """
        settings, destinations = self._settings, self.input_destinations()
        words = [settings.stdin or "", *(word for words in settings.commands for word in words)]
        gets_all = settings.protocol == "dakota" or any(INPUTS_FILE in word for word in words)
        if gets_all or not (self._files.decks or any(destinations.values())):
            return []
        return [name for name, places in destinations.items() if not (places or name in self._read)]

    def version(self, outputs: Mapping[str, Output] | None = None) -> str:
        """Return the simulator's version. With `outputs`, it is that under those readers."""
        settings = self._settings
        outputs = settings.outputs if outputs is None else outputs
        readers = {
            name: spec.model_dump(exclude_defaults=True, exclude=_LABEL_KEYS)
            for name, spec in sorted(outputs.items())
        }
        decks = {target: deck.plain_text for target, deck in sorted(self._files.decks.items())}
        # A Dakota driver's results are told apart by their order alone.
        order = list(outputs) if settings.protocol == "dakota" else None
        command = settings.command or settings.steps
        parts = [command, order, settings.stdin, readers, decks, *self._sources]
        # These count only where they are set, so that a stored campaign keeps its version.
        optional = [settings.dakota.model_dump(exclude_defaults=True), settings.env]
        return digest([*parts, *filter(None, optional)])

    def stamps(self) -> list[object]:
        """Return something that changes when a source file does, and is quick to get."""
        found = (path.stat() for source in self._sources for path in source_files(source))
        return [(stat.st_mtime_ns, stat.st_size) for stat in found]

    def prepare(self, job: Job, folder: Path) -> Launch:
        """Fill a run's empty folder, and return how to start the run there."""
        context = self._context(job, folder)
        try:
            commands = [[word.render(context) for word in words] for words in self._commands]
            variables = {name: value.render(context) for name, value in self._variables.items()}
            self._files.fill(folder, job.inputs, context)
        except templates.ERRORS as error:
            raise RunFailed(f"a template could not be filled: {error}") from None
        for k, words in enumerate(commands):
            words[0] = self._programs.resolve(words[0], is_first_step=k == 0)
        if len(commands) > 1:
            return Launch(["/bin/sh", "-c", self._script(commands)], None, variables)
        launch = Launch(commands[0], self._settings.stdin, variables)
        is_dakota = self._settings.protocol == "dakota"
        return self._for_dakota(job, folder, launch) if is_dakota else launch

    def _templates(self) -> dict[str, list[Template]]:
        """Return everything that has placeholders, by the words that `check` uses for it."""
        found = {target: [deck.template] for target, deck in self._files.decks.items()}
        for k, words in enumerate(self._commands, start=1):
            found[f"the arguments of step {k}" if self._settings.steps else "the arguments"] = words
        return found | {f"${name}": [value] for name, value in self._variables.items()}

    def _checked_sources(self, context: dict[str, Any]) -> list[Path]:
        """Check the programs and scripts, and return the files whose edits make a new version."""
        sources = list(self._files.copies)
        sources += [path for path in self._files.links if path.suffix.lower() in SCRIPT_SUFFIXES]
        for step, words in enumerate(self._commands):
            for k, template in enumerate(words):
                # A word that depends on the run cannot be checked beforehand.
                if template.names_used <= {"study_dir"}:
                    word = template.render(context)
                    if k == 0:
                        sources += self._programs.check_program(word, is_first_step=step == 0)
                    else:
                        sources += self._programs.check_argument(word)
        return sources

    def _context(self, job: Job, folder: Path) -> dict[str, Any]:
        """Return the names that a template can use."""
        places = {"study_dir": str(self._home), "run_dir": str(folder), "environ": os.environ}
        return {"inputs": job.inputs, "sample": sample_of(job.sample), **places, **job.inputs}

    def _script(self, commands: list[list[str]]) -> str:
        """Return a shell script that runs the steps in turn, with every word quoted."""
        stdin = shlex.quote(self._settings.stdin or os.devnull)
        return "\n".join(
            _STEP.format(command=shlex.join(words), stdin=stdin, number=number, record=RECORD_FILE)
            for number, words in enumerate(commands, start=1)
        )

    def _for_dakota(self, job: Job, folder: Path, launch: Launch) -> Launch:
        values = {name: job.inputs[name] for name in self._order}
        shapes = known_shapes(self._settings.outputs)
        settings, driver = self._settings.dakota, self._settings.commands[0][0]
        number = sample_of(job.sample) + 1
        text = dakota.parameters(values, self._continuous, shapes, number, settings, driver)
        write_file(folder / dakota.PARAMETERS, text)
        # Dakota tells a driver the names of both files, and lets it call its neighbours by name.
        names = {"DAKOTA_PARAMETERS_FILE": dakota.PARAMETERS, "DAKOTA_RESULTS_FILE": dakota.RESULTS}
        arguments = [*launch.arguments, dakota.PARAMETERS, dakota.RESULTS]
        return Launch(arguments, launch.stdin, launch.variables | names, [".", str(self._home)])
