"""Measured disturbance records: one sample a row, one channel a column."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ddfc_client.files.dialect import STAMP
from ddfc_client.files.table import Table, read_tables
from ddfc_client.files.text import parse_number, plain, suggestion
from ddfc_engine import InputError

_CLOCK = re.compile(
    r"(?:t|k|n|time|timestamp|elapsed|date|datetime|zeit|temps|tiempo|tempo|sec|seconds|sample|step|round|index)"
    r"(?![a-z0-9])",
    re.IGNORECASE,
)
_COUNTER = re.compile(r"k|n|sample|step|round|index", re.IGNORECASE)


@dataclass(frozen=True)
class Record:
    values: np.ndarray  # (samples, channels)
    names: tuple[str, ...]
    period: float | None  # the usual step of its column of times, in that column's unit
    notes: tuple[str, ...]  # what was left out, and why


def read_record(
    path: str | Path,
    columns: Sequence[str | int] | None = None,
    *,
    separator: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> Record:
    """Read a CSV record. `columns` are names, or positions in the file counted from 1.

    Without `columns`, every column of numbers is a channel, except a column of times.
    The separator, decimal mark and encoding are detected unless given.
    """
    table = _one_reading(read_tables(Path(path), separator, encoding), decimal)
    numeric = table.numeric_columns()
    chosen = [_find(table, column) for column in columns] if columns else numeric
    if not chosen:
        raise InputError(str(path), "has no column of numbers")
    _check_dates(table)
    decimal = decimal or table.decimal(sorted({*numeric, *chosen}))
    notes = [f"skipped text on line {', '.join(map(str, table.skipped[:10]))}"] if table.skipped else []
    clocks = [column for column in numeric if _is_clock(table, column, decimal)]
    period = None
    for column in clocks:
        times = table.values([column], decimal)[:, 0]
        if not _COUNTER.match(table.name(column)):
            period = float(np.median(np.diff(times)))
        if not _is_even(times):
            notes.append(f"the times in {_label(table, column)!r} are uneven; each row is taken as one round")
    if not columns:
        chosen = [column for column in numeric if column not in clocks] or numeric[-1:]
        notes += [
            f"{_label(table, column)!r} is not used as a channel"
            for column in range(table.width)
            if column not in chosen and (table.name(column) or table.rows[0].cell(column))
        ]
    return Record(
        table.values(chosen, decimal), tuple(_label(table, j) for j in chosen), period, tuple(notes)
    )


def _one_reading(tables: list[Table], decimal: str | None) -> Table:
    if decimal and len(tables) > 1:
        tables = [table for table in tables if (table.separator == ",") == (decimal == ".")] or tables
    if len(tables) > 1:
        row = max(tables, key=lambda table: table.width).rows[0]
        text = max(tables, key=lambda table: table.width).separator.join(row.cells)
        raise InputError(
            str(tables[0].path),
            f"line {row.line}: {text!r} is ambiguous: it could be one number or {len(row.cells)} columns; "
            'add a header, or set the decimal mark (decimal = "." or "," in a scenario)',
        )
    return tables[0]


def _label(table: Table, column: int) -> str:
    return table.name(column) or f"column {column + 1}"


def _find(table: Table, column: str | int) -> int:
    if isinstance(column, int):
        if not 1 <= column <= table.width:
            raise InputError(str(table.path), f"has no column {column}; they count from 1 to {table.width}")
        return column - 1
    for fold in (str, str.casefold):
        for header in table.headers:
            found = [j for j, name in enumerate(header.cells) if fold(name) == fold(plain(column))]
            if len(found) > 1:
                raise InputError(
                    str(table.path), f"has {len(found)} columns named {column!r}; give a position"
                )
            if found:
                return found[0]
    names = [name for header in table.headers[:1] for name in header.cells if name]
    has = f"it has {', '.join(map(repr, names))}" if names else "it has no header, so give positions from 1"
    raise InputError(str(table.path), f"has no column {column!r} ({has}){suggestion(column, names)}")


def _check_dates(table: Table) -> None:
    """A row such as "Total,1234" under a column of dates is not a sample."""
    if STAMP.fullmatch(table.rows[0].cell(0)):
        for row in table.rows:
            if not re.search(r"\d", row.cell(0)):
                raise table.bad_cell(row, 0, "a time")


def _is_clock(table: Table, column: int, decimal: str) -> bool:
    """A rising column that is named like a time, or a first one that rises in even steps."""
    parsed = (parse_number(row.cell(column), decimal) for row in table.rows)
    times = np.array([value for value in parsed if value is not None])
    if len(times) < 2 or times[-1] <= times[0]:
        return False
    name = table.name(column)
    if _CLOCK.match(name):
        # "T" may be a temperature, but "time" stays a time when its logger wraps or restarts.
        return bool(np.all(np.diff(times) > 0)) or name.lower().startswith("time")
    # A short stretch of any smooth signal looks nearly even.
    if len(times) > 100:
        return column == 0 and _is_even(times, 1e-3 if name else 0.2)
    return column == 0 and not name and len(times) > 3 and _is_even(times, 1e-3)


def _is_even(times: np.ndarray, jitter: float = 0.2) -> bool:
    steps = np.diff(times)
    usual = np.median(steps)
    return bool(steps.min() > 0 and np.abs(steps - usual).max() <= jitter * usual)
