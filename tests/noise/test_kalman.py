import numpy as np

from torchgpsd._noise.kalman import predict_noise
from torchgpsd._noise.model import ALL_COLOUR, Noise


def test_a_gain_that_pauses_is_not_taken_for_steady():
    """In `y[t] = 0.8 y[t - 4] + e[t]`, the first four samples say nothing of each other."""
    values = np.random.default_rng(1).normal(size=(30, 1))
    mean, variance = predict_noise(Noise((0, 0, 0, np.arctanh(-0.8)), ALL_COLOUR), values)
    np.testing.assert_allclose(mean[4:], 0.8 * values[:-4], atol=1e-12)
    np.testing.assert_allclose(variance, np.r_[[1 / 0.36] * 4, [1.0] * 26])
