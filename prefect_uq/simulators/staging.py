"""The files that go into a command's run folder: copies, links and filled templates."""

import glob
import json
import os
import re
import shutil
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from prefect_uq.errors import InputError
from prefect_uq.files.writing import write_file
from prefect_uq.simulators.base import existing_path, place_of
from prefect_uq.simulators.decks import Deck
from prefect_uq.simulators.in_folder import STDERR, STDOUT
from prefect_uq.simulators.result_files import matching_files, note_initial_files
from prefect_uq.study.model import Study

INPUTS_FILE = "inputs.json"

_TEMPLATE_SUFFIX = re.compile(r"\.(j2|jinja2?|tmpl|template)$")


class StagedFiles:
    """Checks at once that no two files collide. `decks` has the templates by their filled path."""

    def __init__(self, study: Study) -> None:
        settings, self._place = study.simulator, place_of(study)
        self.copies = _matching(study, "copy", settings.copy_files)
        self.links = _matching(study, "link", settings.link)
        self._result_files = [spec.file for spec in settings.outputs.values() if spec.file]
        self.decks: dict[str, Deck] = {}
        for target, source in self._templates(study):
            if target in self.decks or target == INPUTS_FILE:
                self._refuse_collision(target)
            self.decks[target] = Deck(source, list(study.inputs), settings.encoding)
        self._check_places()

    def provides(self, name: str) -> bool:
        """Tell whether each run's folder will have a file or folder of this relative path."""
        name = os.path.normpath(name)
        is_deck = any(Path(target).is_relative_to(name) for target in self.decks)
        return name == INPUTS_FILE or is_deck or self.source_of(name) is not None

    def source_of(self, name: str) -> Path | None:
        """Return the file that is copied or linked to a relative path of the run's folder."""
        top, *rest = Path(name).parts or [""]
        found = (path.joinpath(*rest) for path in self.copies + self.links if path.name == top)
        return next((path for path in found if path.exists()), None)

    def fill(self, folder: Path, inputs: dict[str, Any], context: Mapping[str, Any]) -> None:
        """Write all the files into a run's empty folder."""
        decks = {target: deck.filled(context) for target, deck in self.decks.items()}
        write_file(folder / INPUTS_FILE, json.dumps(inputs, indent=1) + "\n")
        copied: list[Path] = []
        left_out = {deck.source for deck in self.decks.values() if self._is_copied(deck.source)}

        def copy(source: Any, target: Any) -> None:
            is_replaced = os.path.relpath(target, folder) in (*decks, STDOUT, STDERR)
            if not is_replaced and Path(source) not in left_out:
                # With its old modification time, a file shows whether the run has rewritten it.
                copied.append(Path(shutil.copy2(source, target)))

        for path in self.copies:
            if path.is_dir():
                shutil.copytree(path, folder / path.name, copy_function=copy)
            else:
                copy(path, folder / path.name)
        for path in self.links:
            # A relative link survives a move of the study together with its campaign.
            (folder / path.name).symlink_to(os.path.relpath(path.resolve(), folder.resolve()))
        patterns = self._result_files if self.links else []
        linked = [path for pattern in patterns for path in matching_files(folder, pattern)]
        note_initial_files(folder, [*copied, *linked, *(folder / path.name for path in self.links)])
        for target, data in decks.items():
            (folder / target).parent.mkdir(parents=True, exist_ok=True)
            write_file(folder / target, data)
            (folder / target).chmod(self.decks[target].mode)

    def _templates(self, study: Study) -> Iterator[tuple[str, Path]]:
        """Yield each template's path in the run's folder, and its source."""
        given = study.simulator.templates
        if isinstance(given, dict):
            for target, name in given.items():
                yield os.path.normpath(target), existing_path(study, "templates", name)
            return
        for source in _matching(study, "templates", given):
            if source.is_dir():
                continue
            # A template in a copied folder fills its own place there. Any other goes to the top.
            roots = [path for path in self.copies if source.is_relative_to(path)]
            relative = source.relative_to(roots[0].parent if roots else source.parent)
            self._refuse_linked_original(source)
            yield _TEMPLATE_SUFFIX.sub("", str(relative)), source

    def _is_copied(self, source: Path) -> bool:
        return any(source.is_relative_to(path) for path in self.copies)

    def _refuse_linked_original(self, source: Path) -> None:
        """The solver would read the unfilled file through the link, and ignore the inputs."""
        original = Path(_TEMPLATE_SUFFIX.sub("", str(source)))
        for folder in self.links:
            if original != source and original.is_relative_to(folder) and original.exists():
                self._refuse_linked(str(original.relative_to(folder.parent)), folder)

    def _check_places(self) -> None:
        names = [INPUTS_FILE, *(path.name for path in self.copies + self.links)]
        for name in (name for name in names if names.count(name) > 1):
            self._refuse_collision(name)
        for target, deck in self.decks.items():
            top = Path(target).parts[0]
            for path in (path for path in self.links if path.name == top):
                if target != top:
                    self._refuse_linked(target, path)
                self._refuse_collision(target)
            # A template may replace the file beside it that it was made from, but no other.
            for path in (path for path in self.copies if path.name == target):
                if path.is_dir() or path.parent != deck.source.parent:
                    self._refuse_collision(target)

    def _refuse_collision(self, name: str) -> None:
        raise InputError(
            f"{self._place}: two files would be {name!r} in a run's folder. Rename one, or place "
            'a template yourself, as in templates = { "sub/deck.in" = "deck.in.j2" }.'
        )

    def _refuse_linked(self, target: str, folder: Path) -> None:
        raise InputError(
            f"{self._place}.templates: {target} cannot be filled for each run, because all runs "
            f"share the linked folder {folder.name}. Move that folder from link to copy."
        )


def _matching(study: Study, key: str, patterns: list[str]) -> list[Path]:
    """Return the files that a key of the study names, with wildcards expanded."""
    paths = []
    for pattern in patterns:
        names = [pattern]
        if glob.escape(pattern) != pattern and not (study.folder / pattern).exists():
            found = glob.glob(pattern, root_dir=study.folder, recursive=key == "templates")
            names = [name for name in sorted(found) if not _is_ours(name, study)] or names
        paths += [existing_path(study, key, name) for name in names]
    return list(dict.fromkeys(paths))


def _is_ours(name: str, study: Study) -> bool:
    """Tell the study file and the campaign's folders, which change while the simulator does not."""
    is_study = study.file is not None and name == study.file.name
    return is_study or any(part.endswith((".uq", ".check")) for part in Path(name).parts)
