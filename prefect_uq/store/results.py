"""The Zarr groups that hold results, all of which can be worked out again from the runs.

They are written by checks. A check is one analysis of the runs so far, made between two steps.
"""

from collections.abc import Collection, Iterable, Mapping

import numpy as np
import xarray as xr

from prefect_uq.store.tree import Tree

# The attribute in which a group keeps the fingerprint of the check that wrote it.
FINGERPRINT = "of"
# The group with the hyperparameters of each output's surrogate.
SURROGATES = "surrogates"
# The group that has, for each case, a group laid out like the root's results.
CASES = "cases"


def checked_groups(tree: Tree, prefix: str) -> list[str]:
    """Return the groups that keep a fingerprint, in the revision whose paths have this prefix."""
    cases = (f"{prefix}{CASES}/{key}/" for key in tree.children(prefix + CASES))
    paths = (top + name for top in (prefix, *cases) for name in tree.children(top.rstrip("/")))
    return [path for path in paths if tree.has(path) and FINGERPRINT in tree.attrs(path)]


class Results:
    """The stored results, as datasets by path. Each kind of analysis has its own Zarr groups.

    Every path starts from `prefix`, which is empty except for the results of a case.
    """

    def __init__(self, tree: Tree, prefix: str = "") -> None:
        self._tree, self._prefix = tree, prefix
        self._cache: dict[str, xr.Dataset | None] = {}
        self._of_cases: dict[str, Results] = {}

    def of_case(self, key: str) -> "Results":
        """Return the results that are kept apart under `cases/<key>`."""
        return self._of_cases.setdefault(key, Results(self._tree, f"{CASES}/{key}/"))

    def keep_cases(self, keys: Iterable[str]) -> None:
        """Drop the results under `cases` that have any other key."""
        present = self._children(CASES)
        others = present.difference(keys)
        self.drop([CASES] if others == present else [f"{CASES}/{key}" for key in others])

    def _has(self, path: str) -> bool:
        return self._tree.has(self._prefix + path)

    def _children(self, path: str) -> set[str]:
        return self._tree.children(self._prefix + path)

    def dataset(self, path: str) -> xr.Dataset | None:
        """Return a group's variables, or None if it has none."""
        if path not in self._cache:
            found = self._tree.dataset(self._prefix + path) if self._has(path) else None
            self._cache[path] = found if found is not None and found.variables else None
        return self._cache[path]

    def datasets(self, groups: Iterable[str]) -> dict[str, xr.Dataset]:
        """Return the dataset of each group, or else those of the groups inside it, by path."""
        paths = []
        for group in groups:
            is_leaf = self.dataset(group) is not None
            inside = () if is_leaf else sorted(self._children(group))
            paths += [group, *(f"{group}/{name}" for name in inside)]
        return {path: found for path in paths if (found := self.dataset(path)) is not None}

    def fingerprint(self, group: str) -> str | None:
        """Return the hash of the runs and settings behind a group's results, or None if empty."""
        found = self.dataset(group)
        return None if found is None else found.attrs.get(FINGERPRINT)

    def has_any_check(self) -> bool:
        return bool(checked_groups(self._tree, self._prefix))

    def put(
        self, groups: tuple[str, ...], datasets: Mapping[str, xr.Dataset], fingerprint: str
    ) -> None:
        """Replace the contents of `groups` by new results, given as datasets by path.

        The first group keeps `fingerprint`, the hash of the runs and settings behind the results.
        """
        self._cache = {}
        for group in (group for group in groups if group not in datasets):
            paths = (f"{group}/{name}" for name in self._children(group))
            self.drop([path for path in paths if path not in datasets])
        marked = datasets[groups[0]].assign_attrs({FINGERPRINT: fingerprint})
        for path, dataset in {**datasets, groups[0]: marked}.items():
            self._tree.put_dataset(self._prefix + path, dataset)
            self._cache[path] = dataset

    def drop(self, groups: Iterable[str]) -> None:
        for group in groups:
            self._tree.drop(self._prefix + group)
            if group.split("/")[0] == CASES:
                self._of_cases = {}
        self._cache = {}

    def require(self, groups: Iterable[str]) -> None:
        """Create any of these groups that does not exist, as an empty one."""
        for group in groups:
            if not self._has(group):
                self._tree.set_attrs(self._prefix + group, {})

    def surrogate_settings(self, output: str) -> str | None:
        """Return, as JSON, the hyperparameters from the latest fit of an output's surrogate."""
        if not self._has(path := f"{SURROGATES}/{output}"):
            return None
        return self._tree.array(f"{self._prefix}{path}/settings")[0:1].item()

    def put_surrogate_settings(self, settings: Mapping[str, str]) -> None:
        """Replace the hyperparameters of all outputs."""
        self._drop_settings_except(settings)
        for name, text in settings.items():
            path = f"{self._prefix}{SURROGATES}/{name}/settings"
            self._tree.put(path, ["text"], np.array([text], object))

    def keep_surrogate_settings(self, outputs: Collection[str]) -> None:
        """Drop the hyperparameters of all other outputs, also those of each case."""
        for results in (self, *map(self.of_case, self._children(CASES))):
            results._drop_settings_except(outputs)

    def _drop_settings_except(self, outputs: Collection[str]) -> None:
        for output in self._children(SURROGATES).difference(outputs):
            self._tree.drop(f"{self._prefix}{SURROGATES}/{output}")
