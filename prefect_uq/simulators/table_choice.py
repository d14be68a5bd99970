"""Which of a listing's tables an output is read from."""

from collections.abc import Sequence
from pathlib import Path

from prefect_uq.files.cells import name_key
from prefect_uq.files.listings import Block, Line, split_tables
from prefect_uq.files.tables import names_columns
from prefect_uq.store.outcome import RunFailed
from prefect_uq.study.outputs import Output

_MOST_SHOWN = 4


def chosen_lines(path: Path, lines: list[Line], spec: Output, names: Sequence[str]) -> list[Line]:
    """Return the lines of the one table that `spec` can mean. `names` are its named columns."""
    tables = split_tables(lines)
    if len(tables) < 2 and spec.heading is None and spec.table is None:
        return lines
    if spec.heading is not None:
        words = name_key(spec.heading)
        below = [table for table in tables if words in name_key(" ".join(table.heading))]
        if not below:
            raise RunFailed(f"{path.name} has no table below {spec.heading!r}.{_shown(tables)}")
        tables = below
    if spec.table is not None:
        if abs(spec.table) > len(tables):
            raise RunFailed(f"{path.name} has no table {spec.table}.{_shown(tables)}")
        tables = [tables[spec.table - (spec.table > 0)]]
    columns = [
        column for column in (spec.column, spec.coordinate_column) if isinstance(column, int)
    ]
    fitting = [
        table
        for table in tables
        if max(map(len, table.rows)) >= max(columns, default=0)
        and (not names or any(names_columns(text, names) for _, text in table.above))
    ]
    # A column t is not the column T, if another table has that.
    exact = [t for t in fitting if t.heading and all(name in t.heading[-1] for name in names)]
    fitting = exact or fitting if names else fitting
    if not fitting:
        # The table's reader will say what is missing.
        return _lines(tables[0]) if len(tables) == 1 else lines
    if names:
        # Later rows of the same width, with no header of their own, may be the rest of the table.
        first = fitting[0]
        later = tables[tables.index(first) + 1 :]
        fitting += [
            t for t in later if t.width == first.width and not t.has_header and t not in fitting
        ]
    if len({table.title for table in fitting}) == 1:
        if all(len(table.rows) == 1 for table in fitting):
            # One row at each step makes a history.
            return fitting[0].above + [line for table in fitting for line in table.lines]
        if not (spec.is_array or spec.reduce) and (spec.row or -1) == -1:
            return _lines(fitting[-1])
    if len(fitting) > 1:
        raise RunFailed(
            f"{path.name} has {len(fitting)} tables with column {spec.column!r}. Choose one with "
            f'heading = "text above it", or by number with table.{_shown(tables, fitting)}'
        )
    return _lines(fitting[0])


def _lines(table: Block) -> list[Line]:
    return table.above + table.lines


def _shown(tables: list[Block], some: list[Block] | None = None) -> str:
    numbered = [(k, t) for k, t in enumerate(tables, start=1) if some is None or t in some]
    more = f"\n  and {len(numbered) - _MOST_SHOWN:,} more" * (len(numbered) > _MOST_SHOWN)
    return "".join(f"\n  table = {k}, at {table}" for k, table in numbered[:_MOST_SHOWN]) + more
