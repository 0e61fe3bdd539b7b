"""Whether a fitted response is good enough to learn on, and what to change if it is not."""

from enum import StrEnum
from typing import TYPE_CHECKING

import numpy as np

from ddfc_engine.response.frequencies import FREQUENCIES

if TYPE_CHECKING:
    from ddfc_engine.response.model import Response


class Shortcoming(StrEnum):
    """The causes of a poor fit, each with its remedy. New ones go last: sessions store the position."""

    NO_PROBES = (
        "the applied trims did not vary, each in its own way; "
        "check that limits, the authority or manual mode do not hold the probes back"
    )
    NO_EFFECT = (
        "a trim moved no measurement noticeably; "
        "check that it is added to the controller's output, or probe with a larger amplitude"
    )
    INPUT_ONLY = (
        "the probes showed in the measured input but not in the plant's outputs; "
        "check that the trim reaches the plant, or probe with a larger amplitude"
    )
    NOISY = "the disturbance drowned the probes; probe with a larger amplitude, or for more rounds"
    TOO_SLOW = "the loop is too slow for so short an experiment; probe for more rounds, or sample less often"


def shortcoming(response: "Response") -> Shortcoming | None:
    """None if `response` is good enough to learn on. Otherwise a string with the cause and the remedy."""
    if response.fit is None:
        return None
    moved = response.C.any(axis=1)
    if response.fit[moved].min() < 0.5:
        return Shortcoming.NOISY
    return None
