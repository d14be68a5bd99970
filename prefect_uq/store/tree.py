"""The Zarr hierarchy. Edits collect in memory and reach the disk as one commit."""

import json
from collections.abc import Sequence
from math import prod
from typing import Any

import numpy as np
import xarray as xr
import zarr
from zarr.storage import MemoryStore

from prefect_uq.store.checksums import METADATA
from prefect_uq.store.files import Files

# The chunk size of an array that has a row for each convergence check.
_CHECKS_PER_CHUNK = 256
# A chunk this small fits in one block of the disk, so compressing it would only cost time.
_UNCOMPRESSED_VALUES = 512


class Tree:
    """The groups and arrays in `files`."""

    def __init__(self, files: Files) -> None:
        self._files = files
        self._store = MemoryStore(files)
        self._arrays: dict[str, zarr.Array] = {}

    @property
    def edited(self) -> bool:
        return bool(self._files.edits) or self._files.needs_commit

    def has(self, path: str) -> bool:
        return f"{path}/{METADATA}".lstrip("/") in self._files

    def _group(self, path: str, mode: Any = "r+") -> zarr.Group:
        # Consolidated metadata is written for readers. Going through it would revert later edits.
        return zarr.open_group(
            self._store, path=path, mode=mode, zarr_format=3, use_consolidated=False
        )

    def attrs(self, path: str = "") -> dict[str, Any]:
        return dict(self._group(path).attrs)

    def set_attrs(self, path: str, attrs: dict[str, Any]) -> None:
        self._group(path, "a").update_attributes(attrs)

    def array(self, path: str) -> Any:
        if path not in self._arrays:
            self._arrays[path] = zarr.open_array(self._store, path=path, mode="r+", zarr_format=3)
        return self._arrays[path]

    def create(
        self,
        path: str,
        dims: Sequence[str],
        shape: Sequence[int],
        fill: Any,
        rows_per_chunk: int,
        attrs: dict[str, Any] | None = None,
    ) -> Any:
        """Create an array of the type of `fill`, which is also what unwritten cells hold."""
        chunks = tuple(max(size, 1) for size in (rows_per_chunk, *shape[1:])[: len(shape)])
        self._arrays[path] = zarr.create_array(
            self._store,
            name=path,
            shape=tuple(shape),
            chunks=chunks,
            compressors="auto" if prod(chunks) > _UNCOMPRESSED_VALUES else None,
            dtype=str if isinstance(fill, str) else np.asarray(fill).dtype,
            fill_value=fill,
            dimension_names=tuple(dims),
            attributes=attrs,
        )
        return self._arrays[path]

    def put(self, path: str, dims: Sequence[str], values: Any, attrs: Any = None) -> None:
        """Store a small array whole. Its dimensions, type and attributes are fixed by its path."""
        values = np.asarray(values)
        # Creating an array costs several times more than refilling one.
        grows = tuple(dims[:1]) == ("check",)
        if self.has(path) and (array := self.array(path)).shape[grows:] == values.shape[grows:]:
            if array.shape != values.shape:
                array.resize(values.shape)
            array[...] = values
            return
        self.drop(path)
        fills = {"f": np.nan, "i": 0, "b": False}
        fill = fills.get(values.dtype.kind, "")
        # The history's chunk size never changes, so a reader that still has the shorter
        # history's metadata can decode the longer one's chunks.
        rows = 1 if not dims else _CHECKS_PER_CHUNK if grows else len(values)
        self.create(path, dims, values.shape, fill, rows, attrs)[...] = values

    def children(self, path: str) -> set[str]:
        """Return the names of the groups and arrays in a group."""
        prefix = f"{path}/".lstrip("/")
        inside = (key.removeprefix(prefix) for key in self._files if key.startswith(prefix))
        return {key.split("/")[0] for key in inside if "/" in key}

    def drop(self, path: str) -> None:
        for key in [key for key in self._files if key.startswith(f"{path}/")]:
            del self._files[key]
        self._arrays = {k: v for k, v in self._arrays.items() if not f"{k}/".startswith(f"{path}/")}

    def copy(self, source: str, target: str) -> None:
        """Replace a group by a copy of another, file by file."""
        self.drop(target)
        for key in [key for key in self._files if key.startswith(f"{source}/")]:
            self._files[target + key.removeprefix(source)] = self._files[key]

    def put_dataset(self, path: str, dataset: xr.Dataset) -> None:
        if self.has(path) and not self._is_laid_out_like(path, dataset):
            self.drop(path)
        self.set_attrs(path, dataset.attrs | {"variables": list(dataset.variables)})
        for name, variable in dataset.variables.items():
            self.put(
                f"{path}/{name}", list(map(str, variable.dims)), variable.values, variable.attrs
            )

    def _is_laid_out_like(self, path: str, dataset: xr.Dataset) -> bool:
        return self.attrs(path).get("variables", []) == list(dataset.variables) and all(
            (self.array(f"{path}/{name}").metadata.dimension_names or ()) == variable.dims
            for name, variable in dataset.variables.items()
        )

    def dataset(self, path: str) -> xr.Dataset:
        attrs, variables = self.attrs(path), {}
        for name in attrs.pop("variables", []):
            array = self.array(f"{path}/{name}")
            values = np.asarray(array[...])
            values = values.astype(object) if values.dtype.kind == "T" else values
            variables[name] = (array.metadata.dimension_names or (), values, dict(array.attrs))
        return xr.Dataset(variables, attrs=attrs)

    def commit(self, records: bytes) -> None:
        """Make the edits durable, together with a new journal that has `records`."""
        files = self._files
        files.forget_unchanged()
        if any(key.endswith(METADATA) for key in files.edits):
            files.edits[METADATA] = consolidated_root(files, json.loads(files[METADATA].to_bytes()))
        files.commit(records)


def consolidated_root(files: Files, root: dict[str, Any]) -> bytes:
    """Return the root's metadata with a copy of every other node's, where readers look first.

    `zarr.consolidate_metadata` writes the same, but takes longer than all else in a commit.
    """
    nodes = {
        key.removesuffix(f"/{METADATA}"): json.loads(files[key].to_bytes())
        for key in sorted(files, key=lambda key: (key.count("/"), key))
        if key.endswith(f"/{METADATA}")
    }
    inline = {"kind": "inline", "must_understand": False}
    for node in nodes.values():
        if node["node_type"] == "group":
            node["consolidated_metadata"] = inline | {"metadata": {}}
    consolidated = {"consolidated_metadata": inline | {"metadata": nodes}}
    return json.dumps(root | consolidated, indent=2).encode()
