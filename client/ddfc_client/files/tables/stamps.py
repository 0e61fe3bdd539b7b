"""Columns of dates and times of day, as seconds."""

import re
import warnings
from array import array
from datetime import datetime

import numpy as np

from ddfc_client.files.tables.dialect import STAMP
from ddfc_client.files.tables.layout import Layout

_TIME_OF_DAY = re.compile(r"T?(\d+):(\d\d(?:\.\d+)?)(?::(\d\d(?:[.,]\d+)?))? ?([AP]M)?")
_DAY = 86_400.0


class Stamps:
    """A stamp, or a date and a time side by side. Whether 01/02 is in January is settled at the end."""

    def __init__(self, columns: list[int]) -> None:
        self.columns = columns
        self._seconds, self._days = array("d"), array("i")
        self._dates: dict[str, int] = {"": 0}

    @classmethod
    def find(cls, layout: Layout) -> "Stamps | None":
        def is_stamp(column: int) -> bool:
            cells = layout.cells(column)[:20]
            return 2 * sum(bool(STAMP.fullmatch(cell)) for cell in cells) > len(cells)

        first = next(filter(is_stamp, range(layout.width)), None)
        if first is None:
            return None
        paired = is_stamp(first + 1) and (":" in layout.rows[0].cell(first)) != (
            ":" in layout.rows[0].cell(first + 1)
        )
        return cls([first, first + 1] if paired else [first])

    def add(self, cells: np.ndarray) -> bool:
        """Take these rows of cells, unless one is no time, like the "Total" under a column of dates."""
        texts = (
            cells[:, 0]
            if cells.shape[1] == 1
            else np.strings.add(np.strings.add(cells[:, 0], " "), cells[:, 1])
        )
        if (seconds := _iso(texts)) is not None:
            self._seconds.frombytes(seconds.tobytes())
            self._days.frombytes(bytes(self._days.itemsize * len(seconds)))
            return True
        lines = texts.tolist()
        if self.columns[0] == 0 and not all(re.search(r"\d", text) for text in lines):
            return False
        for text in lines:
            time = _TIME_OF_DAY.search(text)
            date = (text[: time.start()] + text[time.end() :] if time else text).strip(" ,")
            self._seconds.append(_seconds(*time.groups()) if time else 0.0 if date else np.nan)
            self._days.append(self._dates.setdefault(date, len(self._dates)))
        return True

    def seconds(self) -> np.ndarray | None:
        """None if the dates cannot be read."""
        seconds, days = np.frombuffer(self._seconds), np.frombuffer(self._days, np.intc)
        if len(self._dates) == 1:
            # Times of day alone start again at midnight.
            wraps = np.diff(seconds, prepend=seconds[:1]) < -_DAY / 2
            return seconds + _DAY * wraps.cumsum() if wraps.any() and seconds.max() < _DAY else seconds
        readings = [
            seconds + starts[days] for first in (True, False) if (starts := self._starts(first)) is not None
        ]
        return min(readings, key=lambda times: abs(np.diff(times)).sum(), default=None)

    def _starts(self, day_first: bool) -> np.ndarray | None:
        from dateutil.parser import parse

        epoch = datetime(1970, 1, 1)
        try:
            dates = [
                parse(date, default=epoch, ignoretz=True, dayfirst=day_first and not re.match(r"\d{4}", date))
                if date
                else epoch
                for date in self._dates
            ]
        except (ValueError, OverflowError):
            return None
        return np.array([(date - epoch).total_seconds() for date in dates])


def _iso(texts: np.ndarray) -> np.ndarray | None:
    if not re.match(r"\s*\d{4}-\d\d-\d\d", texts[0]):
        return None
    try:
        with warnings.catch_warnings(action="ignore"):  # that it converts time zones
            moments = texts.astype("datetime64[us]")
    except ValueError:
        return None
    return None if np.isnat(moments).any() else moments.astype(np.int64) / 1e6


def _seconds(first: str, second: str, third: str | None, half: str | None) -> float:
    if "." in second:  # a stopwatch's 12:34.5
        return 60 * float(first) + float(second)
    hours = float(first) % 12 + 12 * (half == "PM") if half else float(first)
    return 3600 * hours + 60 * float(second) + float((third or "0").replace(",", "."))
