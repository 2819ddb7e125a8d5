"""Whitening of noise whose size changes, against dense covariance matrices."""

import numpy as np
import pytest
import torch
from scipy import linalg, signal

from tests.fitting import dense
from torchgpsd._noise.model import Noise
from torchgpsd._noise.whitener import Clock

NOISES = {
    "white": Noise(),
    "coloured": Noise((-1.2, 0.5, 0.2), 0.7),
    "drifting": Noise(drift=-1.5),
    "both": Noise((-0.9, 0.4), 0.3, -2.0),
}
SCALES = {
    "stretches": np.repeat([2.0, 0.4, 1.0, 3.0, 0.2, 0.7], [1, 19, 2, 24, 16, 15]),
    "all different": np.random.default_rng(1).uniform(0.3, 3, 77),
}


def covariance_of(noise, lengths, scales, intervals):
    """Each process is its Cholesky factor times its innovations, and those are scaled."""
    polynomial = np.ones(1)
    for reflection in np.tanh(noise.reflections):
        polynomial = np.r_[polynomial, 0] + reflection * np.r_[0, polynomial[::-1]]
    response = signal.lfilter([1], polynomial, signal.unit_impulse(2000))
    lagged = np.correlate(response, response, "full")[1999:]
    colour = np.exp(noise.colour) * bool(noise.reflections)
    drift = 0.0 if noise.drift is None else np.exp(noise.drift)
    steps = intervals * np.ones(len(scales))
    steps[np.cumsum([0, *lengths[:-1]])] = len(scales)
    roots = (
        np.eye(len(scales)),
        linalg.block_diag(*(np.linalg.cholesky(linalg.toeplitz(lagged[:n])) for n in lengths)),
        linalg.block_diag(*map(np.tri, lengths)) * np.sqrt(steps),
    )
    shares = np.array([1, colour, drift]) / (1 + colour + drift)
    return sum(share * root * scales**2 @ root.T for share, root in zip(shares, roots, strict=True))


@pytest.fixture(params=["unbroken", "gaps", "uneven"])
def case(request, scales):
    """A clock, and the function that gives a noise model's covariance on its readings."""
    rng = np.random.default_rng(2)
    lengths = (77,) if request.param == "unbroken" else (45, 2, 30)
    observed = rng.random(77) >= 0.3 * (request.param == "gaps")
    intervals = rng.uniform(0.5, 2, 77) if request.param == "uneven" else 1.0
    age, own = np.concatenate([*map(np.arange, lengths)]), SCALES[scales]
    return (
        Clock(age, observed, intervals, scales=own),
        lambda noise: covariance_of(noise, lengths, own, intervals)[np.ix_(observed, observed)],
    )


@pytest.mark.parametrize("scales", SCALES)
@pytest.mark.parametrize("noise", NOISES.values(), ids=NOISES)
def test_the_whitener_is_an_inverse_root_of_the_covariance(case, noise):
    whitener, covariance = noise.whitener(case[0]), case[1](noise)
    rows = whitener(torch.eye(len(covariance)).double()).rows
    np.testing.assert_allclose(rows @ rows.mT, np.linalg.inv(covariance), atol=1e-9)
    assert whitener.log_det == pytest.approx(np.linalg.slogdet(covariance)[1], abs=1e-9)
    back = whitener.transposed(torch.eye(rows.shape[1]).double())
    np.testing.assert_allclose(back, rows.mT, atol=1e-10)


@pytest.mark.parametrize("scales", SCALES)
@pytest.mark.parametrize("noise", NOISES.values(), ids=NOISES)
def test_the_slopes_are_the_finite_differences_of_the_covariance(case, noise):
    (clock, covariance), rng = case, np.random.default_rng(3)
    inverse = np.linalg.inv(covariance(noise))
    signals, weights = rng.normal(size=(4, len(inverse))).cumsum(1) / 3, rng.normal(size=4)
    root = rng.normal(size=(4, 4)) / 20
    slopes = np.zeros((len(noise.values), *inverse.shape))
    for slope, step in zip(slopes, 1e-5 * np.eye(len(slopes)), strict=True):
        up, down = (covariance(noise.with_values(tuple(noise.values + h))) for h in (step, -step))
        slope[:] = (up - down) / 2e-5
    expected = dense.noise_derivatives(slopes, inverse, signals, weights, root)
    whitener = noise.whitener(clock)
    found = whitener.slopes(
        whitener(torch.tensor(signals)), *map(torch.tensor, (weights, root @ root.T))
    )
    for own, truth in zip(found, expected, strict=True):
        assert own.shape == truth.shape
        np.testing.assert_allclose(own, truth, atol=1e-3 * np.abs(truth).max(initial=0))
