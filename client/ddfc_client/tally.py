"""What only the plant's side can measure, on its way to the session's status."""

from collections import deque

from ddfc.v1 import control_pb2 as pb

_SECONDS_PER_WINDOW = 0.2
_WINDOWS_FOR_WORST = 10  # so that a watcher who looks every second or two misses no slow round


class Tally:
    """The fallbacks since the last report, and the latest round trips.

    Attributes:
        is_due: The next step should carry a report.
    """

    def __init__(self) -> None:
        self.is_due = False
        self._fallbacks = self._trips = 0
        self._seconds = self._longest = self._window_ends = self._mean = 0.0
        self._worst: deque[float] = deque([0.0], maxlen=_WINDOWS_FOR_WORST)

    def count_fallbacks(self, count: int) -> None:
        self._fallbacks += count
        self.is_due |= count > 0

    def time(self, written: float, answered: float) -> None:
        """Count a round trip between these moments."""
        trip = answered - written
        self._trips += 1
        self._seconds += trip
        if trip > self._longest:
            self._longest = trip
        if answered > self._window_ends:
            self._mean, self.is_due = self._seconds / self._trips, True
            self._worst.append(self._longest)
            self._trips, self._seconds, self._longest = 0, 0.0, 0.0
            self._window_ends = answered + _SECONDS_PER_WINDOW

    def write(self, report: pb.PlantReport) -> None:
        report.fallbacks = min(self._fallbacks, 2**32 - 1)
        report.round_trip, report.worst_round_trip = self._mean, max(self._worst)
        self.is_due, self._fallbacks = False, 0
