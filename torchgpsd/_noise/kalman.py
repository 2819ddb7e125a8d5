"""Predicting the noise from its past, by a Kalman filter."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag, toeplitz

from torchgpsd._noise.model import Noise


class NoiseForecast(NamedTuple):
    """The `mean` (samples, k) of each sample given earlier ones, and its `variance` (samples,)."""

    mean: np.ndarray
    variance: np.ndarray


def predict_noise(
    noise: Noise, values: np.ndarray, steps: int = 1, level_variance: float = 0.0
) -> NoiseForecast:
    """Predict each of `values` (samples, k) from those at least `steps` samples earlier.

    NaN in the first column marks a gap. Variances are relative to that of the innovations;
    `level_variance` is that of a wandering level at the start.
    """
    white, colour, drift = noise.shares
    mean, variance = np.zeros(values.shape), np.full(len(values), white)
    if noise.is_white:
        return NoiseForecast(mean, variance)
    order = noise.order
    blocks: list[tuple[np.ndarray, ...]] = []
    if order:
        companion, shocks = np.eye(order, k=-1), np.zeros((order, order))
        companion[0], shocks[0, 0] = -noise.filters[-1, 1:] / noise.filters[-1, 0], colour
        stationary = toeplitz(noise.autocovariance(order - 1)) - white * np.eye(order)
        blocks.append((companion, shocks, stationary, np.eye(1, order)))
    if noise.drifts:
        blocks.append(tuple(np.full((1, 1), each) for each in (1.0, drift, level_variance, 1.0)))
    transition, shocks, covariance = (
        block_diag(*each) for each in list(zip(*blocks, strict=True))[:3]
    )
    reading = np.hstack([block[3] for block in blocks])[0]

    ahead, unseen = reading, white  # what a state adds `steps - 1` later, and what it cannot tell
    for t in range(min(steps, len(values))):
        variance[t] = ahead @ covariance @ ahead + unseen
        if t < steps - 1:
            ahead, unseen = ahead @ transition, unseen + ahead @ shocks @ ahead
    state, gain, is_steady = np.zeros((len(reading), values.shape[1])), reading, False
    for t, (value, is_gap) in enumerate(zip(values[:-steps], np.isnan(values[:, 0]), strict=False)):
        if is_gap or not is_steady:
            cross = covariance @ reading
            gain = cross / (reading @ cross + white) * (not is_gap)
            later = transition @ (covariance - np.outer(gain, cross)) @ transition.T + shocks
            is_steady = not is_gap and np.abs(later - covariance).max() <= 1e-12 * later.max()
            covariance = (later + later.T) / 2
        if not is_gap:
            state += np.outer(gain, value - reading @ state)
        state = transition @ state
        mean[t + steps], variance[t + steps] = ahead @ state, ahead @ covariance @ ahead + unseen
    return NoiseForecast(mean, variance)
