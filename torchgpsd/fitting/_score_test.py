"""A score test of whether extra regressors explain a model's simulation error.

The error of a measured record is coloured and changes in size, and an ordinary F test would take
either for an effect. So the error and the regressors are whitened and weighted alike first.
Signals have time on their last axis.
"""

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import ndimage, special

_MOST_ORDER, _SAMPLES_PER_ORDER = 20, 20  # of the whitening filter
_WINDOW = 31  # samples over which the size of the noise is taken as constant
_OUTLIER = 3.0  # deviations; a larger error counts as this large
_RIDGE = 1e-8  # the share of a regressor's energy below which it repeats the others
_TINY = 1e-100


@dataclass(frozen=True, eq=False)
class Effect:
    """What some regressors explain.

    Attributes:
        statistic: The fall in the sum of squares, in variances of the noise.
        p_value: The chance of so large a fall if they have no effect.
        coefficients: One for each regressor.
    """

    statistic: float
    p_value: float
    coefficients: np.ndarray


class ScoreTest:
    """For an `error` (samples,), the `known` regressors (k, samples) of the model itself, and the
    relative `sizes` that it found the noise to have."""

    def __init__(self, error: np.ndarray, known: np.ndarray, sizes: np.ndarray) -> None:
        order, self._sizes = min(len(error) // _SAMPLES_PER_ORDER, _MOST_ORDER), sizes
        rows = sliding_window_view((error - error.mean()) / sizes, order + 1)
        gram = rows.T @ rows
        self._filter = np.r_[-np.linalg.lstsq(gram[:-1, :-1], gram[-1, :-1], rcond=None)[0], 1]
        power = (rows @ self._filter) ** 2 + _TINY
        # Loud stretches count for less. Quiet ones get no more weight: they may be so by chance.
        local = np.maximum(ndimage.uniform_filter1d(power, _WINDOW), power.mean())
        self._weights = np.maximum(local, power / _OUTLIER**2) ** -0.5
        self._known = orthonormal(self._whitened(known))
        self._error = without(self._whitened(error), self._known)

    def effect(self, regressors: np.ndarray, given: np.ndarray) -> Effect:
        """Of `regressors`, beyond what the `given` ones explain; both are (k, samples)."""
        whole, count = self._whitened(np.concatenate([given, regressors])), len(regressors)
        freedom = len(self._error) - len(self._known) - len(whole)
        if freedom < len(whole):
            return Effect(0.0, 1.0, np.zeros(count))
        rows, energies = without(whole, self._known), np.square(whole).sum(1)
        root = np.linalg.cholesky(rows @ rows.T + np.diag(_RIDGE * energies + _TINY))
        scores = np.linalg.solve(root, rows @ self._error)
        noise = max(self._error @ self._error - scores @ scores, _TINY) / freedom
        statistic = scores[-count:] @ scores[-count:] / noise
        p_value = special.fdtrc(count, freedom, statistic / count)
        return Effect(statistic, p_value, np.linalg.solve(root.T, scores)[-count:])

    def _whitened(self, signals: np.ndarray) -> np.ndarray:
        size = len(self._filter)
        filtered = ndimage.correlate1d(signals / self._sizes, self._filter, origin=-(size // 2))
        return filtered[..., : len(self._weights)] * self._weights


def orthonormal(signals: np.ndarray) -> np.ndarray:
    """Orthonormal rows that span those of `signals`."""
    scaled = signals / np.linalg.norm(signals, axis=1, keepdims=True).clip(_TINY)
    energies, directions = np.linalg.eigh(scaled @ scaled.T)
    kept = energies > _RIDGE
    return (directions[:, kept] / np.sqrt(energies[kept])).T @ scaled


def without(signals: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """What least squares on the orthonormal rows of `basis` leaves of the signals."""
    return signals - signals @ basis.T @ basis
