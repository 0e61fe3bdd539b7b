"""A delimited text file as a header and rows of cells."""

import csv
import math
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ddfc_client.files.dialect import (
    STAMP,
    Row,
    decimal_mark,
    is_number,
    is_value,
    likely_separators,
    split,
    usual_width,
)
from ddfc_client.files.text import parse_number, read_text
from ddfc_engine import InputError

_UNIT = re.compile(r"[(\[].*[)\]]|.{0,5}")


@dataclass(frozen=True)
class Table:
    path: Path
    separator: str
    headers: list[Row]  # the row of names first, then any row of units
    rows: list[Row]
    width: int
    skipped: list[int]  # the lines of titles and footers

    def name(self, column: int) -> str:
        return self.headers[0].cell(column) if self.headers else ""

    def numeric_columns(self) -> list[int]:
        """The columns that hold numbers, as opposed to labels, dates or nothing."""
        return [
            column
            for column in range(self.width)
            if _mostly_numbers([row.cell(column) for row in self.rows]) and not self._is_index(column)
        ]

    def _is_index(self, column: int) -> bool:
        """Whether this is the nameless column of row numbers that pandas and R write."""
        cells = [row.cell(column) for row in self.rows]
        counts = ([str(start + i) for i in range(len(cells))] for start in (0, 1))
        return column == 0 and bool(self.headers) and not self.name(0) and cells in counts

    def decimal(self, columns: list[int], hint: str | None = None) -> str:
        cells = [(row.line, row.cell(column)) for row in self.rows for column in columns]
        return decimal_mark(self.path, cells, self.separator, hint)

    def values(self, columns: list[int], decimal: str) -> np.ndarray:
        values = np.empty((len(self.rows), len(columns)))
        for i, row in enumerate(self.rows):
            for j, column in enumerate(columns):
                value = parse_number(row.cell(column), decimal)
                if value is None or not math.isfinite(value):
                    raise self.bad_cell(row, column, "a finite number")
                values[i, j] = value
        return values

    def bad_cell(self, row: Row, column: int, wanted: str) -> InputError:
        found = repr(row.cell(column)[:40]) if row.cell(column) else "nothing"
        name = f" ({self.name(column)!r})" if self.name(column) else ""
        return InputError(
            str(self.path),
            f"line {row.line}, column {column + 1}{name}: expected {wanted}, found {found}; "
            "mend the cell or remove the row",
        )


def read_tables(path: Path, separator: str | None = None, encoding: str | None = None) -> list[Table]:
    """Every plausible reading of the file. There are two when "1,5" may be one number or two."""
    lines = [(i, line) for i, line in enumerate(read_text(path, encoding).split("\n"), 1) if line.strip()]
    if declared := re.fullmatch(r'"?sep=(.)"?\W*', lines[0][1], re.IGNORECASE):
        separator, lines = separator or declared[1], lines[1:]
    lines = _without_comments(lines)
    try:
        separators = [separator] if separator else likely_separators(lines)
        tables = [_table(path, split(lines, each), each) for each in separators]
    except csv.Error as error:
        raise InputError(str(path), f"is not a table: {error}") from None
    if not tables:
        raise InputError(str(path), "holds no rows of numbers")
    return tables


def _without_comments(lines: list[tuple[int, str]]) -> list[tuple[int, str]]:
    """Drop comments, but for one just above the data, where NumPy and MATLAB put the header."""
    comment = re.compile(r"\s*(?:#(?![A-Z/0]+[!?]|N/A)|%|//)+\s*")
    kept = [(number, line) for number, line in lines if not comment.match(line)]
    above = [(number, comment.sub("", line, 1)) for number, line in lines if kept and number < kept[0][0]]
    if above and re.match(r'\s*"?[+-]?[.,]?\d', kept[0][1]) and not re.search(r"(?<!\w)\d", above[-1][1]):
        return above[-1:] + kept
    return kept


def _table(path: Path, rows: list[Row], separator: str) -> Table:
    data = [row for row in rows if not _is_header(row)]
    if not data:
        raise InputError(str(path), "holds no rows of numbers")
    width = usual_width(data)
    numeric = [j for j in range(width) if _mostly_numbers([row.cell(j) for row in data])]
    start = _first_data_row(rows, numeric)
    stop = rows.index(data[-1]) + 1
    headers = _headers(rows[:start], width)
    repeats = {header.cells for header in headers}
    body = [row for row in rows[start:stop] if row.cells not in repeats]
    if headers and len(headers[0].cells) == width - 1 > 0 and all(row.cells[0].isdigit() for row in body):
        # R leaves out the name of its column of row numbers.
        headers = [Row(header.line, ("", *header.cells)) for header in headers]
    named = len(headers[0].cells) if headers else 0
    for row in body:
        if len(row.cells) > max(width, named) or (len(row.cells) < width and separator == " "):
            raise InputError(
                str(path),
                f"the shape is ambiguous: line {row.line} has {len(row.cells)} values where others have "
                f"{width}, as when long rows are wrapped; save one row a line and one matrix a file",
            )
    skipped = [row.line for row in rows[:start] + rows[stop:] if row.line not in {h.line for h in headers}]
    return Table(path, separator, headers, body, max(width, named), skipped)


def _is_header(row: Row) -> bool:
    """Text, or the ",0,1,2" that pandas writes for columns without names."""
    return row.is_text or (row.line == 1 and row.cells == ("", *map(str, range(len(row.cells) - 1))))


def _first_data_row(rows: list[Row], numeric: list[int]) -> int:
    """Skip titles, headers and settings such as "Rate,1000", but never a damaged row of data."""
    whole = (
        i
        for i, row in enumerate(rows)
        if not _is_header(row)
        and all(is_number(row.cell(column)) for column in numeric)
        and (not _is_label(row.cells[0]) or not is_value(rows[len(rows) // 2].cells[0]))
    )
    first = next(whole, next(i for i, row in enumerate(rows) if not _is_header(row)))
    # Labelled settings above a header may by chance look like a row of data, but not like a row of a log.
    for i in range(min(len(rows) - 1, 50), first, -1):
        if _is_header(rows[i]) and all(row.cells[0][:1].isalpha() for row in rows[:i]):
            return i + 1 if any(is_value(row.cells[0]) for row in rows[i:]) else first
    while first > 0 and not _is_header(rows[first - 1]):
        named = any(_is_header(row) and len(row.cells) >= len(numeric) for row in rows[:first])
        if not named and _is_label(rows[first - 1].cells[0]):
            break
        first -= 1
    # In a single column, "about 21.5" under the header is a damaged sample rather than a second header.
    if first > 1 and len(numeric) == 1 and re.fullmatch(r"\D+ [\d.,]{3,}", rows[first - 1].cells[-1]):
        return first - 1
    return first


def _is_label(cell: str) -> bool:
    return Row(0, (cell,)).is_text and not re.search(r"\d", cell)


def _headers(above: list[Row], width: int) -> list[Row]:
    if not above or not _is_header(above[-1]) or len(above[-1].cells) < width - 1:
        return []
    last = above[-1]
    if len(above) > 1 and width > 1 and len(above[-2].cells) >= width and above[-2].is_text:
        return [above[-2], last] if all(map(_UNIT.fullmatch, last.cells)) else [last, above[-2]]
    return [last] if len(last.cells) >= min(width, 2) else []


def _mostly_numbers(cells: list[str]) -> bool:
    # Cells such as "5 V" count, so that their column is reported rather than passed over as labels.
    filled = [cell for cell in cells[:1000] if cell]
    numbers = sum(
        is_number(cell) or bool(re.match(r"\W{0,3}\d", cell) and not STAMP.fullmatch(cell)) for cell in filled
    )
    return numbers > 0 and 2 * numbers >= len(filled)
