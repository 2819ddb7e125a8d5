"""The check on held-out samples."""

import numpy as np
import pytest
import torch
from scipy import signal

from torchgpsd import fit
from torchgpsd._search.validation import _noise_in_band

NOISE, SHOCKS = np.random.default_rng(1).normal(size=(2, 36000))


@pytest.mark.parametrize("pole", [-0.8, 0.0, 0.8])
def test_the_noise_in_band_gives_the_variance_of_a_least_squares_gain(pole):
    """For two autoregressions it is the noise's variance times `(1 + ab) / (1 - ab)`."""
    errors, response = (
        signal.lfilter([1], [1, -pole], NOISE),
        signal.lfilter([1], [1, -0.7], SHOCKS),
    )
    expected = (1 + 0.7 * pole) / (1 - 0.7 * pole) / (1 - pole**2)
    found = _noise_in_band(torch.tensor(response), torch.tensor(errors))
    assert found == pytest.approx(expected, rel=0.05)


@pytest.mark.filterwarnings("ignore::torchgpsd.errors.IdentificationWarning")
def test_a_distorted_plant_that_rings_on_is_not_given_up_for_taps():
    exponent, u = -0.004 + 0.5j, np.r_[np.zeros(20), 1.0, np.zeros(1979)]
    linear = signal.lfilter([0, 1], [1, -np.exp(exponent)], u.astype(complex)).imag
    rattle = signal.lfilter([0.15], [1, -0.8], NOISE[:2000]) * np.abs(signal.hilbert(linear))
    posterior = fit(u, linear + rattle + 1e-4 * SHOCKS[:2000])
    pole = min(posterior.poles(), key=lambda each: abs(each.frequency - 0.5))
    assert pole.frequency == pytest.approx(0.5, rel=0.005)
    assert pole.damping == pytest.approx(0.008, rel=0.25)
