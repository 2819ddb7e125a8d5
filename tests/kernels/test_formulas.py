"""Each kernel against its formula, written out in NumPy."""

import numpy as np
import pytest
import torch
from gpytorch.kernels import RBFKernel, ScaleKernel
from scipy import signal

from torchgpsd import kernels

T, S = np.array([[0.5], [1.0], [2.0], [7.25], [30.0]]), np.array([[1.0, 2.0, 4.5]])
LATER = np.maximum(T, S)
TAPERS = {
    "laplacian": lambda beta: np.exp(-beta * abs(T - S)),
    "cauchy": lambda beta: 1 / (1 + beta**2 * (T - S) ** 2),
    "gaussian": lambda beta: np.exp(-beta * (T - S) ** 2 / 2),
}


def dense(kernel, t=T, s=S):
    t, s = (torch.tensor(np.ravel(x), dtype=torch.float64) for x in (t, s))
    return kernel.double()(t, s).to_dense().detach().numpy()


def assert_equals(kernel, expected, *lags):
    np.testing.assert_allclose(dense(kernel, *lags), expected, rtol=1e-12, atol=1e-15)


@pytest.mark.parametrize("shape", TAPERS)
@pytest.mark.parametrize("frequency", [0.0, 1.9])
def test_the_papers_families(shape, frequency):
    stationary = TAPERS[shape](0.3) * np.cos(frequency * (T - S))
    band = (np.exp(-0.1 * (T + S)) - np.exp(-0.92 * (T + S))) / (T + S)
    assert_equals(kernels.StationaryKernel(shape, 0.3, frequency), stationary)
    assert_equals(
        kernels.ECLSKernel(shape, 0.1, 0.3, frequency), np.exp(-0.1 * (T + S)) * stationary
    )
    assert_equals(kernels.IntegratedKernel(shape, (0.1, 0.92), 0.3, frequency), band * stationary)


def test_the_classic_kernels():
    lam, gamma, fast = np.exp(-0.3), 0.1, np.exp(-0.8)
    sign, dc = np.cos(np.pi * (T - S)), lam ** ((T + S) / 2) * np.exp(-0.4) ** abs(T - S)
    assert_equals(kernels.TCKernel(0.15), lam**LATER)
    assert_equals(kernels.HFKernel(0.15), sign * lam**LATER)
    assert_equals(kernels.DIKernel(0.15), lam**T * (T == S))
    assert_equals(kernels.DCKernel(0.15, 0.4), dc)
    assert_equals(kernels.DCKernel(0.15, 0.4, alternating=True), sign * dc)
    spline = np.exp(-gamma * (T + S + LATER)) / 2 - np.exp(-3 * gamma * LATER) / 6
    assert_equals(kernels.SSKernel(0.15), spline)
    assert_equals(kernels.IntegratedTCKernel((0.15, 0.4)), (lam**LATER - fast**LATER) / 2 / LATER)
    discrete = (lam ** (LATER + 1) - fast ** (LATER + 1)) / (LATER + 1)
    assert_equals(kernels.IntegratedTCKernel((0.15, 0.4), "discrete"), discrete)
    assert_equals(kernels.ModeKernel(0.15, 0.7), lam ** ((T + S) / 2) * np.cos(0.7 * (T - S)))


def test_integrated_kernels_take_their_limits():
    assert_equals(kernels.IntegratedKernel("cauchy", (0.1, 0.92)), 0.82, 0, 0)
    width = 2.0**-40
    narrow = dense(kernels.IntegratedKernel("cauchy", (0.125, 0.125 + width), 0.1)) / width
    np.testing.assert_allclose(narrow, dense(kernels.ECLSKernel("cauchy", 0.125)), rtol=1e-4)


def test_delay_and_onset():
    lags = np.arange(-3.0, 6)
    for shift in (-2, 0, 3):
        moved = lags - shift
        expected = np.exp(-0.2 * np.maximum.outer(moved, moved)) * np.outer(moved >= 1, moved >= 1)
        assert_equals(kernels.DelayedKernel(kernels.TCKernel(0.1), shift), expected, lags, lags)
    for power in (-0.5, 0.0, 2.5):
        kernel = kernels.OnsetKernel(kernels.TCKernel(0.1), power, peak=3.0)
        assert_equals(kernel, (T * S / 9) ** power * np.exp(-0.2 * LATER))
        assert_equals(kernel, 0, [-1, 0], [0, 1])


def filtered_tc(decay, radius, angle, n):
    lags = np.arange(1, n + 1)
    matrix = np.exp(-2 * decay * np.maximum.outer(lags, lags))
    for axis in (0, 1):
        matrix = signal.lfilter([1], [1, -2 * radius * np.cos(angle), radius**2], matrix, axis)
    return np.pad(matrix, (1, 0))


@pytest.mark.parametrize(("radius", "angle"), [(0.93, 1.9), (0.8, 0.0), (0.8, np.pi), (0.0, 1.0)])
def test_the_filtered_kernel_is_the_base_filtered_along_both_axes(radius, angle):
    t, s = [9, 0, 1, 30, 4], [2, 17, 1]
    kernel = kernels.FilteredKernel(kernels.TCKernel(0.05), radius, angle)
    expected = filtered_tc(0.05, radius, angle, 30)[np.ix_(t, s)]
    np.testing.assert_allclose(dense(kernel, t, s), expected, atol=1e-12)


@pytest.mark.parametrize("radius", [0.9, 0.999], ids=["forgets", "in-blocks"])
def test_the_filtered_kernel_at_long_lags(radius):
    t, s, step = [3, 2100], [1200, 2099], 1e-7
    kernel = kernels.FilteredKernel(kernels.TCKernel(1e-3), radius, 0.4).double()
    values = kernel(torch.tensor(t), torch.tensor(s)).to_dense()
    values.sum().backward()
    above, below = (filtered_tc(1e-3 + h, radius, 0.4, 2100)[np.ix_(t, s)] for h in (step, -step))
    np.testing.assert_allclose(values.detach(), (above + below) / 2, rtol=1e-6)
    slope = 1e-3 * (above - below).sum() / (2 * step)
    assert kernel.base_kernel.raw_decay.grad.item() == pytest.approx(slope, rel=1e-5)


def test_the_filtered_kernel_refuses_fractional_lags():
    with pytest.raises(ValueError, match=r"integer lags.*0\.5"):
        dense(kernels.FilteredKernel(kernels.TCKernel()))


def test_gpsd_follows_scales_and_sums():
    scaled = ScaleKernel(kernels.SSKernel() + ScaleKernel(kernels.ModeKernel()))
    kernel = (scaled + kernels.IntegratedKernel("cauchy")).double()
    spectrum = kernels.gpsd(kernel, exact=True)
    scaled.outputscale = 3.0
    covariance = spectrum.covariance(torch.tensor(T[:, 0]), torch.tensor(S[0]))
    np.testing.assert_allclose(covariance.detach(), dense(kernel), atol=1e-14)
    gradients = torch.autograd.grad(covariance.sum(), list(kernel.parameters()))
    assert all(gradient.ne(0).all() for gradient in gradients)


@pytest.mark.parametrize(
    "wrap",
    [
        kernels.FilteredKernel,
        kernels.OnsetKernel,
        kernels.GridFeatureKernel,
        kernels.RandomFeatureKernel,
        lambda base: kernels.DelayedKernel(base, 2),
    ],
)
def test_wrappers_report_the_gpsd_of_their_base_unless_it_must_be_exact(wrap):
    base = kernels.TCKernel()
    kernel = wrap(base)
    assert kernels.gpsd(kernel) is kernels.gpsd(base)
    if not isinstance(kernel, kernels.OnsetKernel | kernels.DelayedKernel):
        with pytest.raises(TypeError, match=type(kernel).__name__):
            kernels.gpsd(ScaleKernel(kernel), exact=True)
    with pytest.raises(TypeError, match=type(kernel).__name__):
        kernels.GridFeatureKernel(kernel)


def test_gpsd_names_the_kernel_it_does_not_know():
    with pytest.raises(TypeError, match="RBFKernel"):
        kernels.gpsd(kernels.TCKernel() + RBFKernel())
    with pytest.raises(TypeError, match="ProductKernel"):
        kernels.gpsd(kernels.TCKernel() * kernels.TCKernel())
