"""The engine against dense NumPy and finite differences."""

import math
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from scipy import linalg, optimize, signal, stats
from torchgpsd.fitting._dataset import Dataset, Layout
from torchgpsd.fitting._design import Design
from torchgpsd.fitting._increments import IncrementEvidence
from torchgpsd.fitting._kernel_function import KernelFunction
from torchgpsd.fitting._kernel_training import Guess, KernelEvidence
from torchgpsd.fitting._mixture import Component, Parameters
from torchgpsd.fitting._newton import Point, minimize
from torchgpsd.fitting._noise import NoiseModel, Whitener, estimate_noise
from torchgpsd.fitting._objective import MixtureEvidence
from torchgpsd.fitting._residuals import residual_gram

import torchgpsd
from tests.fitting.plants import GIVEN, record, resonance
from torchgpsd.fitting import _dataset as datasets

CPU, FIRST = torch.device("cpu"), torch.arange(1)
TC = (Component.tc(0, 3.0, -2.0), Component.tc(1, 1.0, -1.5))
RICH = (
    TC[0].freed(width=-1.0, onset=0.2),
    TC[1].freed(width=-2.0),
    Component("gaussian", (0,), (1.0,), -2.0).freed(onset=0.5, width=-2.0, frequency=1.0),
    Component("mode", (0, 1), (1.0, 0.0), -3.0).freed(frequency=1.3),
    Component("mode", (0, 1), (0.5, -1.0), -4.0),
)


def design_of(u, y, layout, noise=()):
    dataset = Dataset.of([(torch.tensor(u)[:, None], torch.tensor(y))], CPU)
    dataset.order = len(noise)
    return Design(dataset, layout, NoiseModel(noise))


def dense_prior(mixture, group, taps, span):
    """The mixture's covariance over the noise variance, from the formula in `Component`."""
    t, total = np.arange(span), np.zeros((span, span))
    gap = np.abs(t[:, None] - t)
    for c in (c for c in mixture if group in c.groups):
        strength, d, w = np.exp([c.amplitudes[c.groups.index(group)], c.decay, c.width])
        if c.shape == "mode":
            envelope, taper = np.exp(-d * t) * np.sqrt(2 * d + 1 / span), 1
        else:
            envelope = (t + 1.0) ** np.expm1(c.onset) * np.exp(-d * t) * (t < taps)
            envelope /= np.linalg.norm(envelope)
            taper = np.exp(-w * gap if c.shape == "laplacian" else -((w * gap) ** 2) / 2)
        total += strength * np.outer(envelope, envelope) * taper * np.cos(c.frequency * gap)
    return total


@pytest.mark.parametrize("horizon", [None, 120])
@pytest.mark.parametrize("mixture", [TC, RICH], ids=["tc", "rich"])
def test_cost_is_the_dense_likelihood_with_transient_modes_and_coloured_noise(mixture, horizon):
    u, y = record(resonance(), 120, snr=5)
    design = design_of(u, y, Layout((2,), (25,), "unknown", False, horizon, transient=15), (-0.6,))
    span, free = horizon or 25, horizon or 15
    rows = linalg.toeplitz(np.r_[0, 0, u[:-2]], np.zeros(span)) / np.sqrt(np.mean(u**2))
    shape = rows @ dense_prior(mixture, 0, 25, span) @ rows.T + linalg.toeplitz(
        0.6 ** np.arange(120)
    )
    shape[:free, :free] += dense_prior(mixture, 1, 15, free)
    expected = stats.multivariate_normal(cov=shape * (y @ np.linalg.solve(shape, y)) / 120).logpdf(
        y
    )

    parameters = Parameters(mixture, CPU)
    for kind in [MixtureEvidence, IncrementEvidence][: 1 + (mixture is TC)]:
        cost = kind([design], parameters).cost(parameters.pack([mixture]), FIRST)
        assert -cost.item() - design.constant == pytest.approx(expected, rel=1e-10)


@pytest.mark.parametrize(("kind", "mixture"), [(IncrementEvidence, TC), (MixtureEvidence, RICH)])
def test_gradient_matches_central_differences(kind, mixture):
    u, y = record(resonance(), 150, snr=5)
    design = design_of(
        u, y + 3, Layout((1,), (30,), "unknown", True, 150, transient=20), (0.3, 0.2)
    )
    parameters = Parameters(mixture, CPU)
    evidence, theta = kind([design], parameters), parameters.pack([mixture])
    steps = 1e-4 * torch.eye(theta.shape[1], dtype=torch.float64)
    expected = (evidence.cost(theta + steps, FIRST) - evidence.cost(theta - steps, FIRST)) / 2e-4
    np.testing.assert_allclose(evidence(theta, FIRST).gradient[0], expected, rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("noise", [(), (-0.5, 0.3)])
@pytest.mark.parametrize("first", [-3, 0, 4])
def test_statistics_of_a_long_record_give_the_explicit_regression(monkeypatch, first, noise):
    u, y = record(resonance(), 900, snr=5)
    u, y = u + 4, y + 30
    if not noise:
        y[[5, 300, 301, 700]] = np.nan
    layout = Layout((first,), (12,), "unknown", True, 40, transient=10)
    functions = [torch.linspace(-1, 2, 80, dtype=torch.float64).view(2, 40).cos()] * 2

    def gram():
        design = design_of(u, y, layout, noise)
        columns = torch.cat([design.columns, design.respond(functions)])
        back = torch.cat(design.correlate(columns), -1)
        mean = torch.linspace(0, 0.2, design.width + 4, dtype=torch.float64)
        residuals = residual_gram(
            SimpleNamespace(design=design, functions=functions, mean=mean, root=0 * mean[:, None])
        )[0]
        return (
            columns @ columns.mT,
            back,
            residuals,
            torch.tensor([design.samples, design.constant]),
        )

    expected = gram()
    monkeypatch.setattr(datasets, "LONG", 100)
    for found, wanted in zip(gram(), expected, strict=True):
        np.testing.assert_allclose(found, wanted, rtol=1e-10, atol=1e-8)


def test_whitener_is_the_inverse_root_of_the_stationary_covariance():
    noise = NoiseModel((-0.7, 0.4, 0.2))
    response = signal.lfilter([1], noise.filters[-1], signal.unit_impulse(2000))
    covariance = linalg.toeplitz(np.correlate(response, response, "full")[1999:2029])
    whitener = Whitener(noise, torch.ones(1, 30, dtype=torch.bool))
    matrix = whitener(torch.eye(30, dtype=torch.float64)[:, None]).mT.numpy()
    np.testing.assert_allclose(matrix @ covariance @ matrix.T, np.eye(30), atol=1e-10)
    assert whitener.log_gain == pytest.approx(-np.linalg.slogdet(covariance)[1] / 2)


def test_whitener_is_exact_across_gaps_at_order_one_and_its_transpose_is_right():
    observed = torch.tensor(np.random.default_rng(0).random((2, 40)) > 0.3)
    whitener, basis = Whitener(NoiseModel((-0.8,)), observed), torch.eye(80, dtype=torch.float64)
    matrix = whitener(basis.view(80, 2, 40)).mT
    covariance = np.kron(np.eye(2), linalg.toeplitz(0.8 ** np.arange(40)))
    np.testing.assert_allclose(
        matrix.numpy() @ covariance @ matrix.numpy().T, np.eye(len(matrix)), atol=1e-10
    )
    torch.testing.assert_close(
        whitener.transposed(basis[: len(matrix), : len(matrix)]).flatten(1), matrix
    )


@pytest.mark.parametrize("polynomial", [[1.0], [1.0, -1.2, 0.6]])
def test_noise_estimate_finds_the_order_and_the_filter(polynomial):
    noise = signal.lfilter([1], polynomial, np.random.default_rng(0).normal(size=5000))
    rows = torch.tensor(linalg.toeplitz(noise[8:], noise[8::-1]))
    found = np.array(estimate_noise(rows.mT @ rows, len(rows)).filters[-1])
    np.testing.assert_allclose(found / found[0], polynomial, atol=0.04)


def test_minimize_solves_each_problem_of_a_batch_within_its_bounds():
    centres = torch.tensor([[1.0, -2.0], [7.0, 0.5], [-1.0, 0.0]], dtype=torch.float64)

    def objective(theta, index):
        away = theta - centres[index]
        return Point(theta, away.cosh().sum(-1), away.sinh())

    bound = torch.full((2,), 3.0, dtype=torch.float64)
    found = minimize(objective, torch.zeros_like(centres), -bound, bound, tolerance=1e-10)
    np.testing.assert_allclose(found.theta, centres.clamp(-3, 3), atol=1e-4)
    assert found.converged.all()
    assert not minimize(
        objective, torch.zeros_like(centres), -bound, bound, 1e-10, 1
    ).converged.any()


@pytest.mark.parametrize("kernel", ["tc", "dc", "ss"])
def test_fit_reaches_the_maximum_that_scipy_finds(kernel):
    u, y = record(resonance(0.85, 0.3), 100, snr=10)
    rows, t = linalg.toeplitz(np.r_[0, u[:-1]], np.zeros(30)), np.arange(1, 31)
    total, gap, most = t[:, None] + t, np.abs(t[:, None] - t), np.maximum(t[:, None], t)

    def cost(x):
        scale, noise, rate, width = np.exp(x)
        prior = {
            "tc": np.exp(-2 * rate * most),
            "dc": np.exp(-rate * total - width * gap),
            "ss": np.exp(-rate * (total + most)) / 2 - np.exp(-3 * rate * most) / 6,
        }[kernel]
        covariance = scale * rows @ prior @ rows.T + noise * np.eye(100)
        return (
            y @ np.linalg.solve(covariance, y) + np.linalg.slogdet(2 * math.pi * covariance)[1]
        ) / 2

    best = optimize.minimize(cost, [1, -1, -2, -2], method="L-BFGS-B", bounds=[(-9, 9)] * 4)
    found = torchgpsd.fit(u, y, kernel=kernel, lags=30, **GIVEN)
    assert found.log_evidence == pytest.approx(-best.fun, abs=0.01)


def test_the_objective_of_any_kernel_is_the_dense_likelihood():
    u, y = record(resonance(), 120, snr=5)
    design = design_of(u, y, Layout((2,), (25,), "rest", False), (-0.6,))
    function = KernelFunction(torchgpsd.kernels.SSKernel().double(), CPU)
    evidence = KernelEvidence([design], function, (1,))
    _, theta = evidence.start([Guess(0, 0.1, [1.0], function.given[None])])
    trained = evidence.trained(*evidence.optimise(theta, FIRST))
    prior = trained.prior.kernels[0](torch.arange(1.0, 26).double()).to_dense().detach().numpy()
    rows = linalg.toeplitz(np.r_[0, 0, u[:-2]], np.zeros(25))
    noise = trained.prior.noise_variance * linalg.toeplitz(0.6 ** np.arange(120))
    expected = stats.multivariate_normal(cov=rows @ prior @ rows.T + noise).logpdf(y)
    assert trained.log_evidence == pytest.approx(expected, rel=1e-10)


@pytest.mark.parametrize("long", [False, True])
def test_steady_experiments_each_stood_at_their_own_first_input(monkeypatch, long):
    rng = np.random.default_rng(0)
    us = [rng.normal(size=length) + level for length, level in ((200, 3), (150, -5))]
    ys = [rng.normal(size=len(u)) for u in us]
    monkeypatch.setattr(datasets, "LONG", 100 if long else 1000)
    pairs = [(torch.tensor(u)[:, None], torch.tensor(y)) for u, y in zip(us, ys, strict=True)]
    design = Design(Dataset.of(pairs, CPU), Layout((2,), (10,), "steady", True, 30), NoiseModel())
    rows = np.vstack([linalg.toeplitz(np.r_[u[0], u[0], u[:-2]], np.full(30, u[0])) for u in us])
    rows = (rows - design.units.levels[0]) / design.units.inputs[0]
    taps, modes = design.columns[1:-1], design.respond([torch.eye(30, dtype=torch.float64)])
    np.testing.assert_allclose(taps @ modes.mT, rows[:, :10].T @ rows, atol=1e-8)
    np.testing.assert_allclose(design.correlate(modes)[0], rows.T @ rows, atol=1e-8)
