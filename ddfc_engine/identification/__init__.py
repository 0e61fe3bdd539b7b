"""Estimating A and B from the probes' effect, and checking the estimate before it is used."""

from ddfc_engine.identification.result import Identification

__all__ = ["Identification"]
