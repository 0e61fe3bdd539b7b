"""What only the plant's side can measure, on its way to the session's status."""

from ddfc.v1 import control_pb2 as pb

_SECONDS_PER_REPORT = 0.2


class Tally:
    """The fallbacks and round trips since the last report.

    Attributes:
        is_due: The next step should carry a report.
    """

    def __init__(self) -> None:
        self.is_due = False
        self._fallbacks = self._trips = 0
        self._seconds = self._longest = self._next_at = 0.0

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
        if answered > self._next_at:
            self.is_due, self._next_at = True, answered + _SECONDS_PER_REPORT

    def write(self, report: pb.PlantReport) -> None:
        report.fallbacks = min(self._fallbacks, 2**32 - 1)
        report.round_trip, report.worst_round_trip = self._seconds / max(self._trips, 1), self._longest
        self.is_due, self._fallbacks, self._trips, self._seconds, self._longest = False, 0, 0, 0.0, 0.0
