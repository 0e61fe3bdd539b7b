from dataclasses import astuple

import numpy as np
import pytest

from ddfc_engine.analysis.signals import efforts, spectrum, typical_period


def test_an_effort_is_measured_from_the_operating_point():
    (effort,) = efforts(np.reshape([10.0, 13, 9, 10], (4, 1, 1)), np.array([10.0]), (0, 13))
    assert astuple(effort) == pytest.approx((np.sqrt(10 / 4), 3, np.sqrt(26 / 3), 4, 0.25))


def test_a_spectrum_peaks_at_the_tone_and_holds_its_variance():
    tone = 7 + 3 * np.sin(2 * np.pi * 5 * 0.01 * np.arange(3000))
    hz, density = spectrum(tone, 0.01)
    assert hz[density.argmax()] == pytest.approx(5)
    assert np.sum(density**2) * hz[0] == pytest.approx(4.5)
    assert typical_period(tone) == pytest.approx(20)
