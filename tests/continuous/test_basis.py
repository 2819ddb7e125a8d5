import numpy as np
import pytest
import torch
from scipy.integrate import quad

from tests.continuous.plants import Plant
from torchgpsd._observations.continuous_basis import ContinuousBasis
from torchgpsd._observations.held import HeldInput
from torchgpsd._observations.panels import Panels

CUBIC = np.polynomial.Polynomial([1, -0.7, 0.2, -0.013])


def basis(start, edges, poles):
    """A basis, coefficients for it, and the function that they stand for."""
    panels, poles = Panels(torch.tensor(edges, dtype=torch.float64)), np.array(poles, complex)
    weights = np.random.default_rng(len(poles)).normal(size=(len(poles), 4))

    def function(t):
        t = t - start
        z = np.exp(poles * max(t, 0))
        modes = (weights * np.c_[z.real, z.imag, t * z.real, t * z.imag]).sum()
        return (t >= 0) * (modes + CUBIC(t) * (t <= edges[-1]))

    starts = torch.full((len(poles),), start, dtype=torch.float64)
    values = np.r_[CUBIC(panels.nodes.numpy()), weights.ravel()][:, None]
    found = ContinuousBasis(((start, panels),), torch.tensor(poles), starts)
    return found, torch.tensor(values), function


def integral(function, end):
    return quad(function, 0, end, points=[1.3, 6.3], limit=400)[0] if end > 0 else 0.0


def test_values_integrals_transforms_and_outputs_equal_quadrature():
    found, own, g = basis(1.3, [0, 0.5, 2, 5], [-0.4 + 1.1j, -0.7])
    lags = np.array([-1, 1.0, 1.30001, 2.2, 6.0, 9.0, 40])
    at = torch.tensor(lags)
    np.testing.assert_allclose(found.at(at, own)[:, 0], [g(t) for t in lags], atol=1e-12)
    steps = [integral(g, t) for t in lags]
    np.testing.assert_allclose(found.accumulated(at, own)[:, 0], steps, atol=1e-7)
    real, imag = (integral(lambda t, f=f: g(t) * f(0.8 * t), 90) for f in (np.cos, np.sin))
    assert found.transform(at.new_tensor([0.8]), own).item() == pytest.approx(real - 1j * imag)

    held = HeldInput.read([0.5, 2.0, 2.0, 3.1], [1.0, 9.0, -2.0, 0.5]).steady()
    expected = [integral(g, 90) - 3 * integral(g, t - 2) + 2.5 * integral(g, t - 3.1) for t in lags]
    np.testing.assert_allclose(found.convolved(held, at, own)[:, 0], expected, atol=1e-7)


@pytest.mark.parametrize("pole", [-1e-7, -1e-3 + 2j, -40.0])
def test_the_recursion_is_exact_for_slow_and_fast_modes_on_a_long_record(pole):
    rng = np.random.default_rng(0)
    times, u = np.cumsum(rng.exponential(size=20_000)), rng.normal(size=20_000)
    at, exponent = times[[5, 9_000, -1]] + 0.01, torch.tensor(pole, dtype=torch.complex128)
    found = HeldInput.read(times, u).through_mode(exponent, torch.tensor(at))
    np.testing.assert_allclose(found[0], Plant((pole,), (1,)).output(times, u, at), atol=1e-7)


def test_a_united_basis_holds_each_member_and_shares_what_they_share():
    members = [basis(1.3, [0, 2], [-0.7]), basis(0.5, [0, 2], []), basis(1.3, [0, 2], [-1j, -0.7])]
    united, places = ContinuousBasis.united([each[0] for each in members])
    assert united.size == 2 * 4 + 2 * 4
    lags = np.linspace(0, 6, 17)
    for rows, (_, own, g) in zip(places, members, strict=True):
        table = own.new_zeros(united.size, 1)
        table[rows] = own
        found = united.at(torch.tensor(lags), table)[:, 0]
        np.testing.assert_allclose(found, [g(t) for t in lags], atol=1e-12)
