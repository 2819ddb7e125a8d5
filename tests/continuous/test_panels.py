import numpy as np
import pytest
import torch
from scipy.integrate import quad

from torchgpsd._observations.held import HeldInput
from torchgpsd._observations.panels import Panels

PANELS = Panels(torch.tensor([0, 0.3, 1.0, 4.5, 5.0, 12.0], dtype=torch.float64))
CUBIC = np.polynomial.Polynomial([1, -0.7, 0.2, -0.013])
VALUES = torch.tensor(CUBIC(PANELS.nodes.numpy()))


def convolved(times, u, at):
    return CUBIC.integ()(np.clip(at[:, None] - times, 0, 12)) @ np.diff(u, axis=0, prepend=0)


def test_a_cubic_is_reproduced_inside_the_panels_and_is_zero_outside():
    lags = np.array([-1, 0, 0.3, 0.77, 11.9, 12, 12.1])
    expected = CUBIC(lags) * (lags >= 0) * (lags <= 12)
    np.testing.assert_allclose(PANELS.at(torch.tensor(lags)) @ VALUES, expected, atol=1e-12)


def test_convolution_with_a_held_input_is_exact_at_any_times():
    rng = np.random.default_rng(0)
    times, u = np.sort(rng.uniform(0, 40, 60)), rng.normal(size=(60, 2))
    times[7] = times[6]
    at = np.concatenate([rng.uniform(-3, 60, 50), times])
    rows = PANELS.convolve(HeldInput.read(times, u), torch.tensor(at))
    np.testing.assert_allclose(rows @ VALUES, convolved(times, u, at), atol=1e-11)


def test_convolution_does_not_cancel_on_a_long_record():
    rng = np.random.default_rng(1)
    times, u = np.cumsum(rng.uniform(0.5, 1.5, 100_000)), 1 + rng.normal(size=(100_000, 1))
    at = times[[50, 50_000, -1]] + 0.2
    rows = PANELS.convolve(HeldInput.read(times, u), torch.tensor(at))
    np.testing.assert_allclose(rows @ VALUES, convolved(times, u, at), atol=1e-7)


@pytest.mark.parametrize("omega", [0, 1e-7, 0.42, -0.9, 7, 300])
def test_the_transform_is_exact_at_any_frequency(omega):
    cosine, sine = (quad(CUBIC, 0, 12, weight=part, wvar=omega)[0] for part in ("cos", "sin"))
    rows = PANELS.transform(VALUES.new_tensor([omega])).numpy()
    np.testing.assert_allclose(rows @ VALUES.numpy(), cosine - 1j * sine, atol=1e-11)


def test_adapted_panels_follow_a_resonance_and_end_where_it_dies():
    def mode(lags):
        t, s = lags[..., :, None], lags[..., None, :]
        return torch.exp(-0.1 * (t + s)) * torch.cos(t - s)

    panels = Panels.adapted(mode, step=0.1, span=1e5, count=64, like=VALUES)
    lags = torch.linspace(0, 300, 3000, dtype=torch.float64)
    error = panels.at(lags) @ mode(panels.nodes)[0] - torch.exp(-0.1 * lags) * lags.cos()
    assert len(panels.widths) == 64
    assert panels.edges[-1] < 300
    assert error.abs().max() < 5e-3
