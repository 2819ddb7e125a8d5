"""Predictions, forecasts and estimated starts, against dense conditioning and known plants."""

import warnings

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import linalg, signal

from torchgpsd import Record, fit, kernels
from torchgpsd._inference.free_response import FreeResponse
from torchgpsd._noise.model import Noise

B, A = [0, 0, 0.4, 0.2], [1, -1.6, 0.8]
GIVEN = {"kernel": "dc", "lags": 70, "delay": 2, "initial": "rest"}


def record(seed, samples, colour=0.0):
    """Inputs, noise-free outputs, outputs and innovations of a resonant plant, from rest."""
    u, innovations = np.random.default_rng(seed).normal(size=(2, samples)) * [[1], [0.1]]
    clean = 3 + signal.lfilter(B, A, u)
    return u, clean, clean + signal.lfilter([1], [1, -colour], innovations), innovations


def covered(response, truth):
    lower, upper = (edge.numpy() for edge in response.interval())
    return np.mean((lower <= truth) & (truth <= upper))


@pytest.fixture(scope="module")
def white():
    u, _, y, _ = record(1, 500)
    return fit(u, y, noise="white", **GIVEN)


@pytest.fixture(scope="module")
def coloured():
    u, _, y, _ = record(1, 1000, 0.9)
    return fit(u, y, **GIVEN)


@pytest.mark.parametrize("steps", [1, 4])
@pytest.mark.parametrize("order", [0, 2])
@pytest.mark.parametrize("lasting", ["nothing", "drift", "ramp", "unstable"])
def test_the_filter_equals_dense_conditioning(steps, order, lasting):
    rng, samples, time = np.random.default_rng(1), 90, np.arange(90)
    transition, columns = {
        "nothing": (np.zeros((0, 0)), []),
        "drift": ([[1.0]], [time**0]),
        "ramp": ([[1.0, 1.0], [0.0, 1.0]], [time**0, time]),
        "unstable": ([[1.05]], [1.05**time]),
    }[lasting]
    count, fading = len(columns), rng.normal(size=(12, 3))
    grows = np.full(count, lasting == "unstable")
    free = FreeResponse(
        fading, np.array(transition), np.eye(1, count)[0], np.full(count, 2.0), grows
    )
    k = np.array([-0.8, 0.3])
    noise = Noise(tuple(np.arctanh(k))[:order], 0.5, -1.0 if lasting == "drift" else None)
    shares = np.array([1, np.exp(0.5) * bool(order), np.exp(-1) * (lasting == "drift")])
    shares *= 0.3**2 / shares.sum()

    h = signal.lfilter([1], [1, k[0] * (1 + k[1]), k[1]], signal.unit_impulse(500))
    features = np.column_stack([np.pad(fading, ((0, 78), (0, 0))), *(2 * c for c in columns)])
    covariance = features @ features.T + shares[0] * np.eye(samples)
    covariance += shares[1] * linalg.toeplitz(np.correlate(h, h, "full")[499:][:samples])
    covariance += shares[2] * np.minimum.outer(time, time)
    values = np.linalg.cholesky(covariance) @ rng.normal(size=samples)
    values[[0, 5, 6, 70, 71, 72]] = np.nan

    predictor = free.predictor(noise, 0.3, ~np.isnan(values), steps)
    found = predictor(values[:, None])[:, 0]
    for t in time:
        past = time[(time <= t - steps) & ~np.isnan(values)]
        weights = np.linalg.solve(covariance[np.ix_(past, past)], covariance[past, t])
        assert found[t] == pytest.approx(weights @ values[past], abs=1e-7)
        variance = covariance[t, t] - weights @ covariance[past, t]
        assert predictor.variance[t] == pytest.approx(variance, rel=1e-6)


def test_the_errors_of_predictions_are_those_of_the_true_predictor(coloured):
    u, _, y, innovations = (each[100:] for each in record(2, 2100, 0.9))
    for steps in (1, 5):
        best = signal.lfilter(0.9 ** np.arange(steps), [1], innovations)
        predicted = coloured.predict(u, y, steps)
        errors = y - predicted.mean.numpy()
        assert errors[30:].std() == pytest.approx(best[30:].std(), rel=0.04)
        assert 0.92 < covered(predicted, y) < 0.98
        assert predicted.std[0] > 4 * predicted.std[-1]


def test_a_forecast_is_the_prediction_from_its_last_reading(coloured):
    u, _, y, _ = record(2, 120, 0.9)
    forecast = coloured.forecast(u, y[:100])
    assert forecast.mean.shape == (20,)
    for steps in (1, 7, 20):
        predicted = coloured.predict(u, y, steps)
        np.testing.assert_allclose(forecast.mean[steps - 1], predicted.mean[99 + steps], 1e-8)
        np.testing.assert_allclose(forecast.std[steps - 1], predicted.std[99 + steps], 1e-6)


def test_long_after_the_start_white_noise_leaves_the_simulation(white):
    u, _, y, _ = record(2, 200)
    predicted, simulated = white.predict(u, y), white.simulate(u, noise=True)
    np.testing.assert_allclose(predicted.mean[80:], simulated.mean[80:], atol=1e-9)
    np.testing.assert_allclose(predicted.std[80:], simulated.std[80:], rtol=1e-7)


def test_an_estimated_start_finds_the_ringing_of_an_unseen_past(white):
    shares = []
    for seed in range(2, 14):
        u, clean, y, _ = (each[100:] for each in record(seed, 140))
        y[3] = np.nan
        simulated = white.simulate(u, "estimated", y=y[:10])
        assert np.std(simulated.mean.numpy() - clean) < 0.08
        shares.append(covered(simulated, clean))
    assert 0.88 < np.mean(shares) < 0.995
    assert white.score(u, y, "estimated") > 90 > white.score(u, y, "steady")
    assert white.score(Record(u, y), initial="estimated") == white.score(u, y, "estimated")
    assert white.residuals(u, y, "estimated", lags=5).white


@pytest.mark.filterwarnings("ignore::torchgpsd.errors.IdentificationWarning")
def test_the_start_of_a_lag_of_fifty_thousand_samples_fades_as_that_lag_does():
    u, noise = np.random.default_rng(1).normal(size=(2, 20_000))
    y = signal.lfilter([0, 1], [1, -np.exp(-2e-5)], u)
    kernel = kernels.ModeKernel(2e-5, 0.0, dtype=torch.float64).requires_grad_(False)
    given = {"delay": 1, "initial": "rest", "offset": False, "noise": "white"}
    posterior = fit(u[:300], (y + 0.01 * noise)[:300], kernel, **given)
    assert np.abs(posterior.simulate(u, "estimated", y=y[:1]).mean.numpy() - y).max() < 0.1


def test_an_integrator_is_followed_from_any_level():
    u, noise = np.random.default_rng(1).normal(size=(2, 700)) * [[1], [0.05]]
    y = signal.lfilter([0, 0.2], np.poly([1, 0.5]), u) + noise
    posterior = fit(u[:400], y[:400], delay=1, initial="rest", noise="white", integrators=1)
    u, y, noise = u[400:], y[400:] + 500, noise[400:]
    simulated = posterior.simulate(u, "estimated", y=y[:40], noise=True)
    for response in (simulated, posterior.predict(u, y)):
        assert np.std((y - response.mean.numpy())[20:]) < 1.1 * noise[20:].std()
        assert 0.9 < covered(response, y) < 0.99
    assert covered(posterior.forecast(u, y[:100]), y[100:]) > 0.9


def test_an_unstable_plant_has_a_stable_and_causal_predictor(unstable_loop):
    posterior, u, y = unstable_loop
    predicted = posterior.predict(u, y)
    # The pole's mirror image in the predictor makes the innovations |pole| times the noise.
    assert np.std((y - predicted.mean.numpy())[20:]) == pytest.approx(1.08 * 0.02, rel=0.05)
    assert 0.92 < covered(predicted, y) < 0.98
    shorter = posterior.predict(u[:200], y[:200])
    assert ((shorter.mean - predicted.mean[:200]).abs() < 1e-3 * shorter.std).all()
    assert posterior.score(u, y, "estimated") > 95

    lost = np.where((np.arange(2000) > 300) & (np.arange(2000) < 1500), np.nan, y)
    assert np.std((y - posterior.predict(u, lost).mean.numpy())[1520:]) < 0.025
    with warnings.catch_warnings():
        warnings.simplefilter("error", RuntimeWarning)
        lower, upper = posterior.forecast(np.tile(u, 6), y[:100]).interval()
    assert upper[0] - lower[0] < 0.1 and (lower[-1], upper[-1]) == (-np.inf, np.inf)
    assert not (lower.isnan() | upper.isnan()).any()
    with pytest.raises(ValueError, match="unstable, and grows"):
        posterior.predict(u, y, 1900)


def test_each_output_is_predicted_from_all_inputs_and_its_own_readings():
    rng = np.random.default_rng(1)
    u = pd.DataFrame(rng.normal(size=(500, 2)), columns=["valve", "fan"])
    first = signal.lfilter([0, 1], [1, -0.7], u.valve) - signal.lfilter([0, 2], [1, -0.4], u.fan)
    y = np.c_[first, signal.lfilter([0, 0, 5], [1, -0.6], u.fan)] + 0.05 * rng.normal(size=(500, 2))
    posterior = fit(u[:400], y[:400], "tc", 25, 1, "rest", noise="white")
    seen = y[400:450].copy()
    seen[10:, 1] = np.nan
    forecast = posterior.forecast(u[400:], seen)
    assert forecast.mean.shape == forecast.std.shape == (50, 2)
    np.testing.assert_allclose(forecast.mean, y[450:], atol=0.2)


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda p, u: p.predict(u), ValueError, "pass y"),
        (lambda p, u: p.predict(u, u[:5]), ValueError, "same length"),
        (lambda p, u: p.predict(u, u, 0), ValueError, "steps must be at least 1"),
        (lambda p, u: p.predict(u, u, 1.5), TypeError, "steps must be an integer"),
        (lambda p, u: p.predict(u, u * np.nan), ValueError, "NaN"),
        (lambda p, u: p.predict(u * np.nan, u), ValueError, "u "),
        (lambda p, u: p.forecast(u, u), ValueError, "nothing is left to forecast"),
        (lambda p, u: p.forecast(u[:5], u), ValueError, "must cover all of y"),
        (lambda p, u: p.simulate(u, "estimated"), ValueError, "pass y"),
        (lambda p, u: p.simulate(u, y=u), ValueError, "only with initial='estimated'"),
        (lambda p, u: p.simulate(u, "estimated", y=np.c_[u, u]), ValueError, "y must have shape"),
    ],
)
def test_bad_arguments_are_named(white, call, error, words):
    with pytest.raises(error, match=words):
        call(white, np.arange(10.0))


@pytest.mark.parametrize("samples", [1, 2, 5])
def test_the_shortest_records_and_the_longest_horizons(coloured, samples):
    u, _, y, _ = record(2, samples)
    for response in (coloured.predict(u, y, 50), coloured.simulate(u, "estimated", y=y[:1])):
        assert response.mean.shape == (samples,)
        assert response.mean.isfinite().all() and (response.std > 0).all()
