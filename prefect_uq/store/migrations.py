"""Bringing a store of an older format up to the current one.

A migration only edits the tree in memory. A writer's next commit makes all of it durable at once,
and a reader, which never commits, leaves the folder as it was.
"""

from collections.abc import Callable

from prefect_uq.store.metadata import FORMAT_VERSION
from prefect_uq.store.tree import Tree


def _from_format_1(tree: Tree) -> None:
    """Format 2 only adds groups, so no stored array changes."""
    for group in ("surrogates", "revisions"):
        tree.set_attrs(group, {})
    tree.set_attrs("", {"revision": 0})


def _from_format_2(tree: Tree) -> None:
    """Format 3 only adds the inventory of checksums, which every commit writes."""


_STEPS: dict[int, Callable[[Tree], None]] = {1: _from_format_1, 2: _from_format_2}


def migrate(tree: Tree) -> None:
    for old in range(tree.attrs()["format_version"], FORMAT_VERSION):
        _STEPS[old](tree)
        tree.set_attrs("", {"format_version": old + 1})
