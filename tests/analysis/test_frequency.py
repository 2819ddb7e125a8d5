import numpy as np
import pytest
from gpytorch.kernels import ScaleKernel
from scipy.linalg import block_diag, toeplitz

from torchgpsd.analysis import frequency_posterior, weighted_transform
from torchgpsd.kernels import DelayedKernel, ECLSKernel, IntegratedKernel, OnsetKernel, TCKernel

DECAY, BANDWIDTH, FREQUENCY, SCALE = 0.2, 0.15, 1.1, 2.5
TAPERS = {
    "laplacian": lambda gap: np.exp(-BANDWIDTH * abs(gap)),
    "cauchy": lambda gap: 1 / (1 + (BANDWIDTH * gap) ** 2),
    "gaussian": lambda gap: np.exp(-BANDWIDTH * gap**2 / 2),
}


def ecls(shape):
    kernel = ScaleKernel(ECLSKernel(shape, DECAY, BANDWIDTH, FREQUENCY)).double()
    kernel.outputscale = kernel.outputscale.new_tensor(SCALE)
    return kernel


def dense(shape, t, s):
    gap = t[:, None] - s
    return SCALE * np.exp(-DECAY * (t[:, None] + s)) * TAPERS[shape](gap) * np.cos(FREQUENCY * gap)


def weights(rows, prior, y, noise):
    return rows.T @ np.linalg.solve(rows @ prior @ rows.T + noise * np.eye(len(y)), y)


def inverse(posterior, rule, lags):
    """½ exp(-decay t) ∫ G exp(jωt) dω, from the positive frequencies of an even rule."""
    waves = np.exp(np.outer(lags, 1j * posterior.frequency.numpy() - posterior.decay))
    return np.tensordot(waves * rule, posterior.mean.numpy(), 1).real


def gauss(edges, order=12):
    x, w = np.polynomial.legendre.leggauss(order)
    half = np.diff(edges)[:, None] / 2
    return (edges[:-1, None] + half * (1 + x)).ravel(), (half * w).ravel()


ANGLES, ANGLE_RULE = gauss(np.union1d(np.linspace(0, np.pi, 100), FREQUENCY))


@pytest.mark.parametrize("shape", TAPERS)
def test_discrete_inverse_transform_is_the_time_domain_posterior(shape):
    rng = np.random.default_rng(0)
    u, y, noise = rng.normal(size=(200, 2)), rng.normal(size=(200, 3)), [0.1, 0.5, 0.01]
    y[30:35, 1] = np.nan
    lags = np.arange(1.0, 200)
    rows = np.hstack([toeplitz(np.r_[0, signal[:-1]], np.zeros(199)) for signal in u.T])
    prior = block_diag(*[dense(shape, lags, lags)] * 2)
    found = inverse(frequency_posterior(ecls(shape), u, y, noise, ANGLES), ANGLE_RULE, lags)
    for output, seen in enumerate(~np.isnan(y.T)):
        expected = prior @ weights(rows[seen], prior, y[seen, output], noise[output])
        np.testing.assert_allclose(found[:, output].T.ravel(), expected, rtol=0, atol=1e-10)


def test_a_mixture_with_one_decay_is_an_ecls_kernel_too():
    rng = np.random.default_rng(1)
    u, y, lags = rng.normal(size=40), rng.normal(size=40), np.arange(1.0, 40)
    prior = dense("cauchy", lags, lags) + np.exp(-2 * DECAY * np.maximum.outer(lags, lags))
    expected = prior @ weights(toeplitz(np.r_[0, u[:-1]], np.zeros(39)), prior, y, 0.3)
    posterior = frequency_posterior(ecls("cauchy") + TCKernel(DECAY), u, y, 0.3, ANGLES)
    np.testing.assert_allclose(inverse(posterior, ANGLE_RULE, lags), expected, rtol=0, atol=1e-10)
    assert posterior.quadrature_error == 0


@pytest.mark.parametrize("shape", TAPERS)
def test_continuous_inverse_transform_is_within_the_stated_error(shape):
    rng = np.random.default_rng(2)
    # Every stamp is on a lattice, so that the oracle's input is constant on each of its cells.
    times, at = (np.cumsum(rng.integers(4, 16, count)) / 10 for count in (20, 25))
    u, y = rng.normal(size=20), rng.normal(size=25)
    lags = np.linspace(0, 20, 41)

    def oracle(cells):
        nodes, rule = gauss(np.linspace(0, 30, cells + 1), order=2)
        rows = np.r_[0, u][np.searchsorted(times, at[:, None] - nodes)] * rule
        return dense(shape, lags, nodes) @ weights(rows, dense(shape, nodes, nodes), y, 0.2)

    # The Laplacian kernel has a kink, which leaves an error of second order to extrapolate away.
    expected = (4 * oracle(600) - oracle(300)) / 3 if shape == "laplacian" else oracle(600)
    omega, rule = gauss(
        np.union1d(np.arange(0, 300 if shape == "laplacian" else 8, 0.2), FREQUENCY)
    )
    errors = []
    for panels in (32, 128):
        posterior = frequency_posterior(
            ecls(shape), u, y, 0.2, omega, times=times, output_times=at, panels=panels
        )
        errors.append(abs(inverse(posterior, rule, lags) - expected).max() / abs(expected).max())
        assert errors[-1] < posterior.quadrature_error
    assert errors[1] < min(errors[0] / 4, 1e-3)


def test_weighted_transform_of_one_pole():
    angles = np.linspace(0, np.pi, 9)
    expected = 1 / (1 - 0.8 / 0.94 * np.exp(-1j * angles)) / np.pi
    np.testing.assert_allclose(
        weighted_transform(0.8 ** np.arange(300), -np.log(0.94), angles), expected
    )
    with pytest.raises(ValueError, match="overflows"):
        weighted_transform(np.ones(1000), 1.0, angles)


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"kernel": IntegratedKernel("cauchy")}, ValueError, "one decay rate"),
        ({"kernel": TCKernel(0.1) + TCKernel(0.2)}, ValueError, "one decay rate"),
        ({"kernel": ECLSKernel("cauchy", decay=0)}, ValueError, "above 0"),
        ({"kernel": DelayedKernel(TCKernel(), 2)}, TypeError, "base_kernel"),
        ({"kernel": OnsetKernel(TCKernel()) + TCKernel()}, TypeError, "no onset"),
        ({"noise_variance": 0}, ValueError, "noise_variance"),
        ({"noise_variance": [1, 2]}, ValueError, "each of the 1 output"),
        ({"output_times": np.arange(9)}, ValueError, "pass times"),
        ({"y": np.ones(8)}, ValueError, "same length"),
    ],
)
def test_bad_input_is_named(changes, error, message):
    arguments = {"kernel": TCKernel(), "u": np.ones(9), "y": np.ones(9), "noise_variance": 1}
    with pytest.raises(error, match=message):
        frequency_posterior(**{**arguments, **changes}, frequency=[0.0])
