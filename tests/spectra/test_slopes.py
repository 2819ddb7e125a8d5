"""The hand-written slopes of the formulas against finite differences of their values."""

import math

import pytest
import torch
from torch.testing import assert_close

from torchgpsd import spectra
from torchgpsd.spectra._formulas import TAPERS, decay_band, decay_band_log_slope

Z = torch.tensor([-7.0, -0.4, 0.0, 1e-3, 0.3, 1.0, 2.5, 20.0], dtype=torch.float64)
STEP = 1e-5


def log_slope(function, x):
    above, below = function(x * math.exp(STEP)), function(x * math.exp(-STEP))
    return (above.log() - below.log()) / (2 * STEP)


@pytest.mark.parametrize("name", TAPERS)
def test_the_log_slope_of_a_taper(name):
    taper = TAPERS[name]
    assert_close(taper.log_slope(Z), log_slope(taper.value, Z), atol=1e-9, rtol=1e-7)


@pytest.mark.parametrize("breadth", [1e-7, 0.05, 3.0])
def test_the_log_slope_of_a_band(breadth):
    breadth, total = Z.new_tensor(breadth), Z.new_tensor([0, 0.5, 2, 40, 1e4])
    expected = log_slope(lambda each: decay_band(each, total), breadth)
    assert_close(decay_band_log_slope(breadth, total), expected, atol=1e-9, rtol=1e-7)


@pytest.mark.parametrize("relative", [False, True])
@pytest.mark.parametrize("name", TAPERS)
def test_each_peak_has_the_taper_of_its_name(name, relative):
    peak = getattr(spectra, name.title())(1.0, relative=relative)
    spectrum = (spectra.PointDecay(1.0) * peak).double()
    assert_close(spectrum.covariance(Z / 2, -Z / 2, diag=True), TAPERS[name].value(Z))
