import copy
import pickle

import numpy as np
import pytest
import torch
from gpytorch.priors import LogNormalPrior
from scipy.stats import multivariate_normal

from tests.continuous.plants import LAG, RESONANCE, Plant, fit_percent, jittered
from torchgpsd.continuous import fit_continuous
from torchgpsd.errors import IdentificationWarning, MisfitWarning, TruncationWarning
from torchgpsd.kernels import DIKernel, ECLSKernel, SSKernel, TCKernel, gpsd

pytestmark = pytest.mark.filterwarnings("error::torchgpsd.errors.IdentificationWarning")
LAGS = np.linspace(0, 40, 161)


def record(plant, samples=200, noise=0.05, seed=0):
    rng = np.random.default_rng(seed)
    times, u = jittered(rng, samples), rng.normal(size=samples)
    u[0] = 0
    y = plant.output(times, u, times)
    return times, u, 5 + y + noise * y.std() * rng.normal(size=samples)


def covered(response, truth):
    return np.mean(np.abs(response.mean.numpy() - truth) <= 3 * response.std.numpy())


@pytest.fixture(scope="module")
def resonance():
    return fit_continuous(*record(RESONANCE))


def test_every_response_of_a_resonance_is_recovered_with_its_band(resonance):
    omega = np.linspace(0, 2.5, 40)
    times, u, _ = record(RESONANCE, seed=1)
    at = np.random.default_rng(2).uniform(-5, 230, 100)
    for response, truth in [
        (resonance.impulse_response(LAGS), RESONANCE.impulse(LAGS)),
        (resonance.step_response(LAGS), RESONANCE.step(LAGS)),
        (resonance.frequency_response(omega), RESONANCE.frequency(omega)),
        (resonance.simulate(times, u, output_times=at), 5 + RESONANCE.output(times, u, at)),
    ]:
        assert response.mean.shape == response.std.shape == truth.shape
        assert fit_percent(response.mean, truth) > 96
        assert covered(response, truth) > 0.9
        assert response.std.max() < 0.05 * np.abs(truth).max()


def test_the_learned_density_has_the_pole(resonance):
    modes = gpsd(resonance.kernel).quadrature()
    strongest = modes.power.argmax()
    assert modes.decay[strongest].item() == pytest.approx(0.12, rel=0.05)
    assert modes.frequency[strongest].item() == pytest.approx(0.9, rel=0.01)


def test_responses_agree_with_each_other_before_the_start_and_at_the_end(resonance):
    gain, settled = resonance.frequency_response(0), resonance.step_response(1e30)
    torch.testing.assert_close(gain.mean.real, settled.mean)
    torch.testing.assert_close(gain.std, settled.std)
    steady = resonance.simulate([3.0], [2.0], initial="steady")
    torch.testing.assert_close(steady.mean, resonance.offset.mean + 2 * settled.mean)
    assert resonance.impulse_response(-1).mean == 0
    copied = pickle.loads(pickle.dumps(resonance))
    assert copied.step_response(1e30).mean == settled.mean


def test_evidence_and_posterior_equal_dense_conditioning_on_the_learned_prior():
    rng = np.random.default_rng(3)
    times, u, at = jittered(rng, 30), rng.normal(size=30), np.sort(rng.uniform(0, 40, 50))
    y = LAG.output(times, u, at) + 0.1 * rng.normal(size=50)
    kernel = ECLSKernel("gaussian", decay=0.15, bandwidth=0.05, frequency=0.0)
    options = {"kernel": kernel.requires_grad_(False), "initial": "rest", "offset": False}
    posterior = fit_continuous(times, u, y, output_times=at, drift=False, **options)

    edges = np.linspace(0, 45, 901)
    lags = (edges[1:] + edges[:-1]) / 2
    ramps = np.maximum(at[:, None, None] - edges[:, None] - times, 0) @ np.diff(u, prepend=0)
    rows = -np.diff(ramps, axis=1)
    prior = np.exp(-0.15 * (lags[:, None] + lags) - 0.025 * (lags[:, None] - lags) ** 2)
    prior *= posterior.kernel.outputscale.item()
    outputs = rows @ prior @ rows.T + posterior.noise_variance.item() * np.eye(50)
    gain = np.linalg.solve(outputs, rows @ prior).T
    expected = multivariate_normal(cov=outputs).logpdf(y)
    assert posterior.log_evidence == pytest.approx(expected, abs=0.01)
    response = posterior.impulse_response(lags)
    np.testing.assert_allclose(response.mean, gain @ y, atol=1e-4)
    widening = response.std.numpy() / np.sqrt(np.diag(prior - gain @ rows @ prior))
    assert 0.999 < widening.min() < 1.01  # what is left is the uncertainty of the scale
    assert widening.max() < 1.3


def test_two_inputs_and_three_outputs_with_their_own_clock_a_delay_and_lost_readings():
    rng = np.random.default_rng(4)
    times, u, at = jittered(rng, 200), rng.normal(size=(200, 2)), jittered(rng, 210)
    u[0] = 0
    gains, levels = np.array([[1, -0.5], [0.3, 2], [-1, 0]]), np.array([10, -3, 0])
    clean = LAG.output(times, u[:, 0], at - 2.3), LAG.output(times, u[:, 1], at - 2.3)
    clean = np.stack(clean, 1) @ gains.T + levels
    y = clean + 0.01 * rng.normal(size=clean.shape)
    y[20:40, 1] = np.nan
    posterior = fit_continuous(times, u, y, output_times=at, kernel="ss", delay=2.3, max_panels=24)

    omega = np.array([0.0, 0.1, 0.3, 1.0])
    late = LAG.frequency(omega) * np.exp(-2.3j * omega)
    for response, truth in [
        (posterior.impulse_response(LAGS), LAG.impulse(np.maximum(LAGS - 2.3, 0))),
        (posterior.step_response(LAGS), LAG.step(LAGS - 2.3)),
        (posterior.frequency_response(omega), late),
    ]:
        assert fit_percent(response.mean, truth[:, None, None] * gains) > 96
    np.testing.assert_allclose(posterior.simulate(times, u, output_times=at).mean, clean, atol=0.04)
    assert covered(posterior.offset, levels) == 1
    np.testing.assert_allclose(posterior.noise_variance.sqrt(), [0.01] * 3, rtol=0.25)


@pytest.mark.parametrize(("clock", "drive", "reading"), [(1e-6, 1e9, 1e-9), (3600, 1e-9, 1e9)])
def test_units_and_the_epoch_do_not_matter(resonance, clock, drive, reading):
    times, u, y = record(RESONANCE)
    scaled = fit_continuous((times + 1e6) * clock, u * drive, y * reading)
    expected, found = resonance.step_response(LAGS), scaled.step_response(LAGS * clock)
    np.testing.assert_allclose(found.mean * drive / reading, expected.mean, atol=1e-4)
    np.testing.assert_allclose(found.std * drive / reading, expected.std, atol=1e-4)


@pytest.mark.parametrize("initial", ["rest", "steady", "unknown"])
def test_the_start_is_found_and_can_be_simulated(initial):
    rng = np.random.default_rng(5)
    times, u = jittered(rng, 120), 3 + rng.normal(size=120)
    clean = LAG.output(times, u - (initial != "rest") * u[0], times)
    clean += (initial == "unknown") * 4 * np.exp(-0.1 * (times - times[0]))
    y = clean + 0.02 * rng.normal(size=120)
    posterior = fit_continuous(times, u, y, kernel="ss", max_panels=24)
    assert posterior.initial == initial
    assert fit_percent(posterior.impulse_response(LAGS).mean, LAG.impulse(LAGS)) > 90
    np.testing.assert_allclose(
        posterior.simulate(times, u, initial="fitted").mean, clean, atol=0.06
    )


def test_drift_is_kept_out_of_the_response():
    times, u, y = record(LAG)
    y = y + 0.05 * np.random.default_rng(8).normal(size=len(y)).cumsum() + 0.01 * times
    aware = fit_continuous(times, u, y, kernel="ss")
    with pytest.warns(IdentificationWarning) as caught:
        unaware = fit_continuous(times, u, y, kernel="ss", drift=False)
    assert any("residuals" in str(warning.message) for warning in caught)
    fits = [fit_percent(p.impulse_response(LAGS).mean, LAG.impulse(LAGS)) for p in (aware, unaware)]
    assert fits[0] > max(85, fits[1] + 10)


def test_one_noise_free_step_is_enough():
    at = jittered(np.random.default_rng(6), 60)
    posterior = fit_continuous([0], [2], 2 * LAG.step(at), output_times=at, offset=False)
    assert fit_percent(posterior.impulse_response(LAGS).mean, LAG.impulse(LAGS)) > 99.5


def test_a_users_kernel_is_learned_on_a_copy_and_its_priors_count():
    kernel = ECLSKernel("laplacian", decay=0.3, bandwidth=0.3, frequency=0.6)
    before, state = copy.deepcopy(kernel.state_dict()), torch.get_rng_state()
    learned = fit_continuous(*record(RESONANCE), kernel=kernel).kernel.base_kernel
    assert learned.frequency.item() == pytest.approx(0.9, rel=0.02)
    torch.testing.assert_close(kernel.state_dict(), before, rtol=0, atol=0)
    assert torch.equal(torch.get_rng_state(), state)

    pinned = TCKernel(0.1, decay_prior=LogNormalPrior(np.log(0.05), 0.001))
    with torch.inference_mode():
        learned = fit_continuous(*record(LAG), kernel=pinned).kernel.base_kernel
    assert learned.decay.item() == pytest.approx(0.05, rel=0.01)


def test_an_output_may_be_read_far_more_often_than_the_input_moves():
    rng = np.random.default_rng(7)
    times, u, at = 50 * jittered(rng, 40), rng.normal(size=40), jittered(rng, 30_000) / 15
    y = LAG.output(times, u, at) + 0.1 * rng.normal(size=len(at))
    kernel = SSKernel(0.1).requires_grad_(False)
    posterior = fit_continuous(
        times, u, y, output_times=at, kernel=kernel, initial="rest", max_panels=16
    )
    assert posterior.score(times, u, y, output_times=at) > 90
    with pytest.raises(ValueError, match="not kept"):
        posterior.residuals()
    assert fit_percent(posterior.impulse_response(LAGS).mean, LAG.impulse(LAGS)) > 97


@pytest.mark.parametrize("delay", [0.0, 2.3, 41.2])
@pytest.mark.slow_but_first
def test_a_dead_time_is_found_to_a_fraction_of_a_step_and_agrees_with_the_response(delay):
    plant, (times, u, _) = Plant((-0.2,), (0.4,)), record(LAG, 300)
    y = plant.output(times, u, times - delay) + 0.02 * np.random.default_rng(9).normal(size=300)
    posterior = fit_continuous(60 * times, u, y, delay="auto")
    found = posterior.delay
    assert isinstance(found, float)
    assert found / 60 == pytest.approx(delay, abs=0.13)
    before, after = 60 * posterior.impulse_response([found - 1e-6, found + 30]).mean
    assert before == 0
    assert after == pytest.approx(plant.impulse(0.5), rel=0.1)
    assert fit_percent(posterior.step_response(60 * (LAGS + delay)).mean, plant.step(LAGS)) > 98
    assert f"delay {found:.4g}" in posterior.summary()
    assert any(f"delay {found:.4g};" in each.description for each in posterior.candidates)


def test_each_input_has_its_own_dead_time():
    rng, plant = np.random.default_rng(10), Plant((-0.3,), (1.0,))
    times, u = jittered(rng, 200), np.r_[[[0, 0]], rng.normal(size=(199, 2))]
    y = plant.output(times, u[:, 0], times - 1.5) - plant.output(times, u[:, 1], times - 4.2)
    posterior = fit_continuous(times, u, y + 0.1 * rng.normal(size=200), delay="auto", kernel="tc")
    np.testing.assert_allclose(posterior.delay, [[1.5, 4.2]], atol=0.3)


@pytest.mark.parametrize("initial", ["steady", "unknown"])
@pytest.mark.slow_but_first
def test_several_experiments_share_the_plant_and_have_their_own_starts(initial):
    rng, experiments = np.random.default_rng(11), []
    for samples, level, state in ((90, 2.0, 3.0), (65, -1.0, -2.0)):
        times, u = 1e3 * level + jittered(rng, samples), level + rng.normal(size=samples)
        at = times[0] + jittered(rng, samples - 5)
        clean = 7 + LAG.step(1e3) * u[0] + LAG.output(times, u - u[0], at)
        clean += (initial == "unknown") * state * np.exp(-0.1 * (at - times[0]))
        experiments.append((times, u, clean + 0.02 * rng.normal(size=len(at)), at, clean))
    times, u, y, at, clean = map(list, zip(*experiments, strict=True))
    posterior = fit_continuous(times, u, y, output_times=at)
    assert posterior.initial == initial
    assert fit_percent(posterior.step_response(LAGS).mean, LAG.step(LAGS)) > 97
    for n in range(2):
        found = posterior.simulate(
            times[n], u[n], output_times=at[n], initial="fitted", experiment=n
        )
        np.testing.assert_allclose(found.mean, clean[n], atol=0.06)


@pytest.mark.parametrize("plant", [LAG, RESONANCE, Plant((-0.1, -0.3 + 1j), (0.3, 1.0))])
def test_the_kernel_and_its_exact_density_are_the_learned_prior_in_the_users_units(plant):
    times, u, y = record(plant, 80)
    times, u, y = 30 * times, 4 * u, y - 5
    posterior = fit_continuous(times, u, y, offset=False, drift=False)
    edges = np.r_[0, np.geomspace(0.1, 60, 150), np.linspace(62, times[-1], 1200)]
    lags = torch.tensor((edges[1:] + edges[:-1]) / 2)
    prior = posterior.kernel(lags[:, None]).to_dense().detach()
    density = gpsd(posterior.kernel, exact=True).covariance(lags[::9], lags[::9]).detach()
    torch.testing.assert_close(density.to_dense(), prior[::9, ::9], rtol=1e-6, atol=1e-14)

    ramps = np.maximum(times[:, None, None] - edges[:, None] - times, 0) @ np.diff(u, prepend=0)
    rows = -np.diff(ramps, axis=1)
    outputs = rows @ prior.numpy() @ rows.T + posterior.noise_variance.item() * np.eye(80)
    expected = multivariate_normal(cov=outputs).logpdf(y)
    # The fit has a cubic for the first step, where a learned onset may be singular.
    assert posterior.log_evidence == pytest.approx(expected, abs=1)


@pytest.mark.filterwarnings("ignore::torchgpsd.errors.IdentificationWarning")
def test_doubtful_fits_warn():
    with pytest.warns(TruncationWarning, match="outlasts the record") as caught:
        fit_continuous(*record(Plant((-1e-6,), (1,)), 80), kernel="tc", max_panels=16)
    assert caught[0].filename == __file__
    with pytest.warns(IdentificationWarning, match="raise max_panels"):
        fit_continuous(*record(RESONANCE), kernel="tc", max_panels=8)
    times, u, y = record(LAG)
    with pytest.warns(IdentificationWarning) as caught:
        fit_continuous(1e6 * times, u, y, kernel=TCKernel().requires_grad_(False))
    assert any("units of times" in str(warning.message) for warning in caught)
    with pytest.warns(IdentificationWarning) as caught:
        fit_continuous(times, u, np.random.default_rng(1).normal(size=200), kernel="tc")
    assert MisfitWarning in [warning.category for warning in caught]


def test_parts_that_cut_through_experiments_change_nothing(monkeypatch):
    experiments = list(
        map(list, zip(record(RESONANCE, 90), record(RESONANCE, 70, seed=1), strict=True))
    )
    whole = fit_continuous(*experiments, kernel="ss", drift=False)
    monkeypatch.setattr("torchgpsd._observations.irregular.PART", 64)
    parts = fit_continuous(*experiments, kernel="ss", drift=False)
    assert parts.log_evidence == pytest.approx(whole.log_evidence, abs=1e-3)


TIMES, U, Y = record(LAG, 20)


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"times": TIMES[::-1]}, ValueError, "times must not decrease"),
        ({"times": TIMES[1:]}, ValueError, "19 stamps for shape"),
        ({"times": TIMES * np.nan}, ValueError, "times must be finite"),
        ({"y": Y[1:]}, ValueError, "pass output_times"),
        ({"y": Y * np.nan}, ValueError, "3 times or more"),
        ({"output_times": TIMES - 100}, ValueError, "same clock"),
        ({"y": 0 * Y}, ValueError, "must vary"),
        ({"u": 0 * U}, ValueError, "input 0 of u must change"),
        ({"u": 0 * U + 1, "initial": "steady"}, ValueError, "initial='rest'"),
        ({"u": U * np.nan}, ValueError, "u is NaN"),
        ({"delay": 1e3}, ValueError, "less the delay"),
        ({"delay": "long"}, ValueError, "delay must be"),
        ({"times": [TIMES, TIMES]}, ValueError, "lists 2 experiments"),
        ({"times": [TIMES] * 2, "u": [U, np.c_[U, U]], "y": [Y, Y]}, ValueError, "the same"),
        ({"offset": 2.0}, TypeError, "True or False"),
        ({"initial": "zero"}, ValueError, "initial must be"),
        ({"kernel": "di"}, ValueError, "kernel must be one of"),
        ({"kernel": TCKernel}, TypeError, "gpytorch Kernel"),
        ({"kernel": TCKernel([0.1, 0.2])}, ValueError, "single kernel"),
        ({"kernel": DIKernel()}, ValueError, "must be continuous"),
        ({"max_panels": 0}, ValueError, "max_panels"),
    ],
)
def test_bad_input_is_named(changes, error, message):
    with pytest.raises(error, match=message):
        fit_continuous(**{"times": TIMES, "u": U, "y": Y, **changes})


def test_bad_queries_are_named(resonance):
    with pytest.raises(ValueError, match="1 input"):
        resonance.simulate(TIMES, np.ones((20, 2)))
    with pytest.raises(ValueError, match="initial must be"):
        resonance.simulate(TIMES, U, initial="unknown")
    with pytest.raises(ValueError, match="omega must be a number or a nonempty vector"):
        resonance.frequency_response(np.ones((2, 2)))


@pytest.mark.parametrize("initial", ["rest", "steady"])
def test_a_simulation_is_differentiable_in_its_input(resonance, initial):
    times = np.random.default_rng(0).uniform(0.1, 1, 21).cumsum()
    u = torch.tensor(np.cos(times**2), requires_grad=True)

    def simulated(u):
        response = resonance.simulate(times, u, initial=initial)
        return response.mean, response.std

    torch.testing.assert_close(simulated(u), simulated(u.detach()))
    assert torch.autograd.gradcheck(simulated, u, fast_mode=True)
