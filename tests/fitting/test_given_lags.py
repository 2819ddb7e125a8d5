import numpy as np
import pytest
from scipy import signal

from torchgpsd import fit


@pytest.mark.parametrize("kernel", ["auto", "tc"])
def test_an_integrator_goes_on_beyond_the_lags_given(kernel):
    u, noise = np.random.default_rng(1).normal(size=(2, 300))
    y = signal.lfilter([0, 0, 0.5], [1, -0.6], u) + signal.lfilter([0, 0, 0.3], [1, -1], u)
    posterior = fit(u, y + 0.05 * noise, kernel, 16, 2, "rest", integrators=1)
    late = posterior.impulse_response(np.array([20, 100])).mean
    np.testing.assert_allclose(late, 0.3, atol=0.01)
    assert posterior.score(u, y) > 98
