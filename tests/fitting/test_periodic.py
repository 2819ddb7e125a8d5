"""Periodic records: recognised, measured, and fitted on their lines."""

import numpy as np
import pytest
import torch
from scipy import signal

from torchgpsd import errors, fit, load
from torchgpsd._observations.lines import LineData
from torchgpsd._observations.periods import Periods

pytestmark = pytest.mark.filterwarnings("ignore::torchgpsd.errors.ExcitationWarning")
PERIOD, LINES = 256, np.arange(1, 100)
B, A = [0, 0.2, 0.1], [1, -1.6, 0.9]


def experiment(seed, periods, skipped=2, cubic=0.0, noise=0.1):
    rng, spectrum = np.random.default_rng(seed), np.zeros(PERIOD // 2 + 1, complex)
    spectrum[LINES] = np.exp(2j * np.pi * rng.uniform(size=len(LINES)))
    u = np.fft.irfft(spectrum)
    u = np.tile(u / u.std(), periods + skipped)
    y = signal.lfilter(B, A, u) + cubic * (u**3 - 3 * u) + noise * rng.normal(size=len(u))
    return u[skipped * PERIOD :], y[skipped * PERIOD :] + 5


def periods_of(*experiments):
    pairs = [(torch.tensor(u)[:, None], torch.tensor(y)[:, None]) for u, y in experiments]
    return Periods.of(pairs, torch.device("cpu"))


def rows(posterior):
    observation = posterior._fits[0].factory.trained.observation
    return sum(observation.sizes) if isinstance(observation.data, LineData) else None


def test_the_period_its_lines_and_its_steady_part_are_found():
    found = periods_of(experiment(1, 6, skipped=0, noise=1e-3))
    assert (found.length, found.counts, found.starts_steady) == (PERIOD, (5,), False)
    assert found.angles[found.excited].numpy() == pytest.approx(2 * np.pi * LINES / PERIOD)
    response = (found.y / found.u)[found.excited, 0, 0].numpy()
    assert response == pytest.approx(signal.freqz(B, A, 2 * np.pi * LINES / PERIOD)[1], abs=2e-3)


@pytest.mark.parametrize("kind", ["noise", "slow noise", "step", "gap", "one period"])
def test_other_records_are_not_taken_for_periodic(kind):
    (u, y), white = experiment(1, 6), np.random.default_rng(1).normal(size=6 * PERIOD)
    y[700] = np.nan if kind == "gap" else y[700]
    inputs = {"noise": white, "slow noise": white.cumsum(), "step": np.arange(len(u)) > 99.0}
    end = 3 * PERIOD // 2 if kind == "one period" else None
    assert periods_of((inputs.get(kind, u)[:end].astype(float), y[:end])) is None


def test_noise_and_distortion_have_their_true_levels():
    us, ys = zip(*(experiment(seed, 6, cubic=0.05) for seed in range(1, 7)), strict=True)
    posterior = fit(list(us), list(ys))
    found = posterior.periodicity
    assert (found.period, found.periods) == (PERIOD, (6,) * 6)
    assert found.noise.square().mean().sqrt() == pytest.approx(0.1 * (2 / PERIOD) ** 0.5, rel=0.05)
    cubes = np.fft.rfft([0.05 * (u**3 - 3 * u)[:PERIOD] for u in us])[:, LINES] * 2**0.5 / PERIOD
    level = np.sqrt(np.mean(abs(cubes) ** 2))
    assert found.distortion.square().mean().sqrt() == pytest.approx(level, rel=0.1)
    assert "nonlinear distortion" in posterior.summary()


def test_repeats_of_one_realisation_show_no_distortion():
    u, y = experiment(1, 4, cubic=0.05)
    assert periods_of((u, y), (np.roll(u, 17), np.roll(y, 17))).distortion() is None


def test_a_long_record_is_fitted_on_its_lines_however_many_periods_it_has(tmp_path):
    (u, y), omega = experiment(1, 40), np.linspace(0.05, 2.4, 50)
    posterior, longer = fit(u, y), fit(*experiment(1, 400))
    assert rows(posterior) == rows(longer) < PERIOD
    truth = signal.freqz(B, A, omega)[1]
    for each, most in ((posterior, 0.01), (longer, 0.0032)):
        found = each.frequency_response(omega)
        assert ((found.mean - torch.tensor(truth)).abs() < 3 * found.std).all()
        assert found.std.mean() < most / 2
    assert abs(posterior.offset.mean - 5) < 3 * posterior.offset.std
    assert posterior.offset.std == pytest.approx(0.1 / len(u) ** 0.5, rel=0.2)
    assert posterior.noise_variance == pytest.approx(0.01, rel=0.05)

    posterior.save(tmp_path / "model")
    loaded = load(tmp_path / "model")
    assert loaded.summary() == posterior.summary()
    assert np.abs(loaded.simulate(u, "fitted").mean.numpy() - y)[:20].max() < 0.4
    assert loaded.residuals(u, y, "fitted").white
    assert np.std(loaded.predict(u, y).mean.numpy() - y) == pytest.approx(0.1, rel=0.1)


def test_bad_readings_send_a_record_to_the_fit_sample_by_sample():
    u, y = experiment(1, 34)
    y[5000] += 3
    posterior = fit(u, y)
    assert rows(posterior) is None
    assert [each.sample for each in posterior.outliers] == [5000]


def test_a_lag_far_slower_than_the_period_is_an_integrator(monkeypatch):
    monkeypatch.setattr("torchgpsd.fitting._periodic.marginal_poles", lambda *_: [])
    u = experiment(1, 40)[0]
    clean = signal.lfilter([0, 0.01], np.poly([1, 0.7]), u)
    with pytest.warns(errors.StabilityWarning, match="integrates"):
        posterior = fit(u + 2, clean + 0.003 * np.random.default_rng(1).normal(size=len(u)))
    assert rows(posterior) is not None
    assert posterior.impulse_response([500]).mean.item() == pytest.approx(0.01 / 0.3, rel=0.01)
    assert posterior.score(u + 2, clean, "estimated") > 98


def test_a_pole_outside_the_band_does_not_ring_on():
    u, y = experiment(1, 40, noise=1e-3)
    spectrum, angles = np.fft.rfft(u), np.linspace(0, np.pi, len(u) // 2 + 1)
    undamped = signal.freqz([0, 0.02], [1, -2 * np.cos(2.6), 1], angles)[1]  # the band ends at 2.43
    posterior = fit(u, y + np.fft.irfft(spectrum * undamped * (angles < 2.5)))
    assert rows(posterior)
    g = posterior.impulse_response(600).mean.numpy()
    assert np.abs(g[400:]).max() < 1e-4
