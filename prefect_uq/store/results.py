"""The Zarr groups that hold results, all of which can be worked out again from the runs.

They are written by checks. A check is one analysis of the runs so far, made between two steps.
"""

from collections.abc import Iterable, Mapping

import numpy as np
import xarray as xr

from prefect_uq.store.tree import Tree

# The attribute in which a group keeps the fingerprint of the check that wrote it.
FINGERPRINT = "of"
# The group with the hyperparameters of each output's surrogate.
SURROGATES = "surrogates"


class Results:
    """The stored results, as datasets by path. Each kind of analysis has its own Zarr groups."""

    def __init__(self, tree: Tree) -> None:
        self._tree = tree
        self._cache: dict[str, xr.Dataset | None] = {}

    def dataset(self, path: str) -> xr.Dataset | None:
        """Return a group's variables, or None if it has none."""
        if path not in self._cache:
            found = self._tree.dataset(path) if self._tree.has(path) else None
            self._cache[path] = found if found is not None and found.variables else None
        return self._cache[path]

    def datasets(self, groups: Iterable[str]) -> dict[str, xr.Dataset]:
        """Return the dataset of each group, or else those of the groups inside it, by path."""
        paths = []
        for group in groups:
            is_leaf = self.dataset(group) is not None
            inside = () if is_leaf else sorted(self._tree.children(group))
            paths += [group, *(f"{group}/{name}" for name in inside)]
        return {path: found for path in paths if (found := self.dataset(path)) is not None}

    def fingerprint(self, group: str) -> str | None:
        """Return the hash of the runs and settings behind a group's results, or None if empty."""
        found = self.dataset(group)
        return None if found is None else found.attrs.get(FINGERPRINT)

    def has_any_check(self) -> bool:
        groups = (name for name in self._tree.children("") if self._tree.has(name))
        return any(FINGERPRINT in self._tree.attrs(group) for group in groups)

    def put(
        self, groups: tuple[str, ...], datasets: Mapping[str, xr.Dataset], fingerprint: str
    ) -> None:
        """Replace the contents of `groups` by new results, given as datasets by path.

        The first group keeps `fingerprint`, the hash of the runs and settings behind the results.
        """
        self._cache = {}
        for group in (group for group in groups if group not in datasets):
            for name in self._tree.children(group):
                if f"{group}/{name}" not in datasets:
                    self._tree.drop(f"{group}/{name}")
        marked = datasets[groups[0]].assign_attrs({FINGERPRINT: fingerprint})
        for path, dataset in {**datasets, groups[0]: marked}.items():
            self._tree.put_dataset(path, dataset)
            self._cache[path] = dataset

    def drop(self, groups: Iterable[str]) -> None:
        for group in groups:
            self._tree.drop(group)
        self._cache = {}

    def require(self, groups: Iterable[str]) -> None:
        """Create any of these groups that does not exist, as an empty one."""
        for group in groups:
            if not self._tree.has(group):
                self._tree.set_attrs(group, {})

    def surrogate_settings(self, output: str) -> str | None:
        """Return, as JSON, the hyperparameters from the latest fit of an output's surrogate."""
        path = f"{SURROGATES}/{output}"
        return self._tree.array(f"{path}/settings")[0:1].item() if self._tree.has(path) else None

    def put_surrogate_settings(self, settings: Mapping[str, str]) -> None:
        self.keep_surrogate_settings(settings)
        for name, text in settings.items():
            self._tree.put(f"{SURROGATES}/{name}/settings", ["text"], np.array([text], object))

    def keep_surrogate_settings(self, outputs: Iterable[str]) -> None:
        """Drop the hyperparameters of all other outputs."""
        for output in self._tree.children(SURROGATES).difference(outputs):
            self._tree.drop(f"{SURROGATES}/{output}")
