"""The groups that checks write: convergence, sensitivity, surrogates and probabilities."""

from collections.abc import Iterable

import numpy as np
import xarray as xr

from prefect_uq.store.tree import Tree

GROUPS = ("convergence", "sensitivity", "surrogates")
# Only a study with limits has this group.
PROBABILITIES = "probabilities"


class Results:
    """What the checks have found. All of it can be worked out again from the runs."""

    def __init__(self, tree: Tree) -> None:
        self._tree = tree
        self._read: dict[str, xr.Dataset | None] = {}

    def _dataset(self, path: str) -> xr.Dataset | None:
        if path not in self._read:
            self._read[path] = self._tree.dataset(path) if self._tree.has(path) else None
        return self._read[path]

    @property
    def history(self) -> xr.Dataset | None:
        """A row for each check, or None before the first."""
        found = self._dataset("convergence")
        return found if found is not None and "runs" in found else None

    @property
    def fingerprint(self) -> str | None:
        """What the last check was made of, or None if there is none or it has been cleared."""
        history = self.history
        if history is None or self.sensitivity(history["output"].values[0]) is None:
            return None
        return history.attrs.get("of")

    def sensitivity(self, output: str) -> xr.Dataset | None:
        return self._dataset(f"sensitivity/{output}")

    def by_output(self) -> dict[str, xr.Dataset]:
        """Return the sensitivity of each output that has one, in the outputs' order."""
        names: Iterable[str] = [] if self.history is None else self.history["output"].values
        found = {name: self.sensitivity(name) for name in names}
        return {name: dataset for name, dataset in found.items() if dataset is not None}

    @property
    def probabilities(self) -> xr.Dataset | None:
        return self._dataset(PROBABILITIES)

    def put_probabilities(self, dataset: xr.Dataset | None) -> None:
        if dataset is None:
            self._tree.drop(PROBABILITIES)
        else:
            self._tree.put_dataset(PROBABILITIES, dataset)
        self._read[PROBABILITIES] = dataset

    def settings(self, output: str) -> str | None:
        """Return, as JSON, the settings that the last check tuned for an output's surrogate."""
        path = f"surrogates/{output}"
        return self._tree.array(f"{path}/settings")[0:1].item() if self._tree.has(path) else None

    def clear(self, keeping_settings_of: Iterable[str] = ()) -> None:
        for output in self._tree.children("surrogates").difference(keeping_settings_of):
            self._tree.drop(f"surrogates/{output}")
        self._tree.drop(PROBABILITIES)
        self._tree.drop("convergence")
        self._tree.set_attrs("convergence", {})
        self.clear_sensitivity()

    def clear_sensitivity(self) -> None:
        self._tree.drop("sensitivity")
        self._tree.set_attrs("sensitivity", {})
        self._read = {}

    def put(
        self,
        fingerprint: str,
        history: xr.Dataset,
        sensitivity: dict[str, xr.Dataset],
        settings: dict[str, str],
    ) -> None:
        """Replace the last check's results. `settings` is JSON text, by output."""
        self._read = {}
        for group, kept in (("sensitivity", sensitivity), ("surrogates", settings)):
            for output in self._tree.children(group).difference(kept):
                self._tree.drop(f"{group}/{output}")
        datasets = {f"sensitivity/{name}": dataset for name, dataset in sensitivity.items()}
        for path, dataset in (
            {"convergence": history.assign_attrs(of=fingerprint)} | datasets
        ).items():
            self._tree.put_dataset(path, dataset)
            self._read[path] = dataset
        for name, tuned in settings.items():
            self._tree.put(f"surrogates/{name}/settings", ["text"], np.array([tuned], object))
