"""An onset against its formula, and against the kernels that it stands for."""

import json

import numpy as np
import pytest
import torch
from gpytorch.kernels import ScaleKernel
from gpytorch.priors import NormalPrior
from scipy import signal
from torch.testing import assert_close

import torchgpsd
from torchgpsd import kernels
from torchgpsd.kernels import DelayedKernel, ModeKernel, OnsetKernel, SpectralKernel, gpsd
from torchgpsd.posterior._storage.kernels import build_kernel, describe_kernel
from torchgpsd.spectra import DecayBand, Gaussian, Laplacian, Onset, PointDecay, Sum

T = torch.tensor([-1e4, -2, -1.5, 0, 0.5, 1, 2, 2.5, 3, 7.25, 30], dtype=torch.float64)
S = torch.tensor([-1, 1, 3, 4.5, 12], dtype=torch.float64)


def poles():
    return PointDecay(0.1) * Laplacian(0.3, 0.7)


def fitted(shift):
    ecls = OnsetKernel(kernels.ECLSKernel("gaussian"), 2.5, 4.0)
    band = OnsetKernel(SpectralKernel(DecayBand() * Gaussian()), -0.4)
    parts = ScaleKernel(ecls) + ScaleKernel(ModeKernel(0.0, 0.6)) + ScaleKernel(band)
    return DelayedKernel(parts, shift)


NESTINGS = {
    "late": lambda: fitted(2),
    "early": lambda: fitted(-3),
    "onset-of-delay": lambda: OnsetKernel(fitted(-3), 0.5, 2.0) + fitted(1),
    "delay-of-delay": lambda: DelayedKernel(ScaleKernel(fitted(-3)), 2),
    "spectrum": lambda: DelayedKernel(SpectralKernel(Onset(poles(), shift=0.5) + poles()), 1),
}


@pytest.mark.parametrize("shift", [-2, 0, 2.5])
@pytest.mark.parametrize("power", [-0.5, 0.0, 2.5])
def test_the_covariance_is_the_formula(power, shift):
    t, s = T.numpy()[:, None] - shift, S.numpy() - shift
    with np.errstate(all="ignore"):
        plain = np.exp(-0.1 * (t + s) - 0.3 * abs(t - s)) * np.cos(0.7 * (t - s))
        expected = np.where((t > 0) & (s > 0), (t * s / 9) ** power * plain, 0)
    spectrum = Onset(poles(), power, 3.0, shift).double()
    np.testing.assert_allclose(spectrum.covariance(T, S).detach(), expected, atol=1e-13)
    whole = torch.arange(6)
    assert_close(spectrum.covariance(whole, whole), spectrum.covariance(*[whole.double()] * 2))


@pytest.mark.parametrize("name", NESTINGS)
def test_the_exact_gpsd_is_a_live_view_of_any_nesting(name):
    kernel = NESTINGS[name]().double()
    spectrum, parameters = gpsd(kernel, exact=True), list(kernel.parameters())
    for raw in parameters:
        raw.data += 0.1
    ours, theirs = spectrum.covariance(T[1:], S), kernel(T[1:], S).to_dense()
    assert_close(ours, theirs, atol=1e-13, rtol=1e-12)
    assert_close(spectrum.covariance(S, S + 1, diag=True), kernel(S, S + 1, diag=True))
    assert_close(*(torch.autograd.grad(each.sum(), parameters) for each in (ours, theirs)))


@pytest.mark.parametrize("delay", [0, 5])
def test_the_exact_gpsd_of_a_fit_is_its_prior(delay):
    u, noise = np.random.default_rng(0).normal(size=(2, 300))
    y = signal.lfilter([0] * delay + [0.05], np.poly([0.7] * 4), u) + 0.1 * noise
    kernel, lags = torchgpsd.fit(u, y).kernel, torch.arange(60, dtype=torch.float64)
    assert_close(gpsd(kernel, exact=True).covariance(lags, lags), kernel(lags).to_dense())


def test_terms_expose_their_onsets():
    terms = gpsd(fitted(-3).double(), exact=True).terms()
    assert [term.power.item() for term in terms] == pytest.approx([2.5, 0, -0.4])
    assert [term.shift for term in terms] == [-3] * 3
    assert [onset.peak for onset in terms[0].onsets] == [1, 4]
    (plain,) = poles().terms()
    assert (plain.onsets, plain.power, plain.shift) == ((), 0, 0)


def test_densities_say_where_the_poles_lie():
    plain = DecayBand() * Gaussian()
    assert torch.equal(Onset(plain, 2.0, 5.0, 3).psd(S), plain.psd(S))
    assert torch.equal(Onset(plain).density([0.2], S), plain.density([0.2], S))


def test_modes_are_refused_unless_the_onset_is_left_out():
    spectrum = Sum([Onset(poles()), poles()], [2.0, 3.0])
    kernel = SpectralKernel(spectrum)
    for modes in (spectrum.quadrature, lambda: spectrum.sample(8)):
        with pytest.raises(ValueError, match="Onset"):
            modes()
    for features in (kernels.GridFeatureKernel, kernels.RandomFeatureKernel):
        with pytest.raises(TypeError, match="no onset or delay"):
            features(ScaleKernel(kernel))
    assert kernels.modes_of(OnsetKernel(ModeKernel())) is None
    assert gpsd(kernel).quadrature().power.sum().item() == pytest.approx(5)


def test_an_onset_is_stored():
    onset = Onset(poles(), 1.5, 3.0, np.int64(-2), power_prior=NormalPrior(1.0, 2.0))
    own = SpectralKernel(onset + poles()).double()
    view = SpectralKernel(gpsd(fitted(2).double(), exact=True))
    for kernel in (own, view):
        copy = build_kernel(json.loads(json.dumps(describe_kernel(kernel, 1))))
        assert_close(copy(S).to_dense(), kernel(S).to_dense())
        assert len(list(copy.named_priors())) == len(list(kernel.named_priors()))


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"spectrum": ModeKernel()}, TypeError, "OnsetKernel"),
        ({"power": -1}, ValueError, "power.*above -1"),
        ({"peak": 0}, ValueError, "peak.*above 0"),
        ({"peak": [1, 2]}, TypeError, "peak.*one number"),
        ({"shift": "2"}, TypeError, "shift.*one number"),
        ({"shift": np.nan}, ValueError, "shift.*finite"),
    ],
)
def test_bad_arguments_are_named(arguments, error, message):
    with pytest.raises(error, match=message):
        Onset(**{"spectrum": poles()} | arguments)
