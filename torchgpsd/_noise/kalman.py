"""The Kalman filter, for the noise alone or together with a plant's free response.

It carries a root of the covariance (Potter's update), since an unknown start may be many orders of
magnitude above the noise. An unstable mode is one of its states, which makes the predictor stable.
"""

import math
from collections.abc import Iterator, Sequence
from itertools import chain, repeat
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from torchgpsd._noise.whitener import NoiseModel, StateSpace

_LOST = 1e100  # the growth of an unstable mode beyond which it counts as infinite
_FORGOTTEN = 1e3  # the growth over a gap after which it is estimated afresh
_SPARE_COLUMNS = 24  # that the root may gain before it is made square again
_STEADY = 1e-12  # the relative change below which the gain counts as constant


class KalmanFilter:
    """Predicts each sample from the readings at least `steps` earlier.

    The gains depend only on which samples were `observed`, so they serve any signals.

    Args:
        transients: Functions (rows, functions) that add to the first samples, with standard normal
            weights. The weights are extra states until the last row.
        unstable: The indices of the states that grow.

    Attributes:
        variance: Of each prediction's error; infinite where float64 cannot hold it.
    """

    def __init__(
        self,
        system: StateSpace,
        observed: np.ndarray,
        steps: int,
        transients: np.ndarray | None = None,
        unstable: Sequence[int] = (),
    ) -> None:
        self._system, self._steps, self._unstable = system, steps, list(unstable)
        self._transients = np.zeros((0, 0)) if transients is None else transients
        self._gains: list[np.ndarray | None] = []  # None in a gap
        self._restarts: set[int] = set()

        # The output 0 to `steps - 1` samples after a state, and the variance added meanwhile.
        self._ahead, added = [system.reading], [system.white]
        for _ in range(min(steps, len(observed)) - 1):
            added.append(added[-1] + np.square(self._ahead[-1] @ system.shocks).sum())
            self._ahead.append(self._ahead[-1] @ system.transition)
        self.variance, early = np.empty(len(observed)), self._transients[:steps]
        self.variance[:steps] = np.square(self._ahead @ system.start).sum(1) + added
        self.variance[: len(early)] += np.square(early).sum(1)
        self._find_gains(observed[:-steps].tolist(), added[-1])

    def _readings(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """For each sample, the output row for its state, and that for predicting from the next."""
        now, ahead, transients = self._ahead[0], self._ahead[-1], self._transients
        later = chain(transients[self._steps :], repeat(np.zeros(transients.shape[1])))
        for own, other in zip(transients, later, strict=False):
            yield np.concatenate([now, own]), np.concatenate([ahead, other])
        yield from repeat((now, ahead))

    def _find_gains(self, observed: list[bool], added: float) -> None:
        transition, _, start, shocks, white = self._system
        size, unstable, variances = len(transition), self._unstable, []
        root = block_diag(start, np.eye(self._transients.shape[1]))
        spread, used = np.linalg.norm(start[unstable], axis=1), root.shape[1]
        gain: np.ndarray | None = None
        total, variance, unchanged, is_lost = 0.0, 0.0, 0, False
        for t, (is_read, (now, ahead)) in enumerate(zip(observed, self._readings(), strict=False)):
            # One unchanged gain proves nothing: a change may take `size` samples to show.
            if not is_read or unchanged <= size:
                root, last, last_total = root[: len(now)], gain, total
                if t and last is None and unstable:
                    growth = (np.abs(root[unstable]).max(1) / spread).max()
                    if growth > (_FORGOTTEN if is_read else _LOST) or (is_lost and is_read):
                        root[unstable], is_lost = 0, not is_read
                        root = np.hstack([root, np.eye(len(root))[:, unstable] * spread])
                        used = root.shape[1]
                        self._restarts.add(t)
                gain, is_same = None, False
                if is_read:
                    seen = now.dot(root)
                    total = float(seen.dot(seen)) + white
                    gain = root.dot(seen) / total
                    root -= gain[:, None] * (seen / (1 + math.sqrt(white / total)))
                    if t > len(self._transients) and abs(total - last_total) <= _STEADY * total:
                        is_same = last is not None and _is_close(gain, last)
                unchanged = unchanged + 1 if is_same else 0
                root[:size] = transition.dot(root[:size])
                if used + shocks.shape[1] >= root.shape[1]:
                    square = np.transpose(np.linalg.qr(root.T, mode="r"))
                    root = np.hstack([square, np.zeros((len(root), _SPARE_COLUMNS))])
                    used = square.shape[1]
                root[:size, used : used + shocks.shape[1]] = shocks
                used += shocks.shape[1]
                errors = ahead.dot(root)
                variance = math.inf if is_lost else errors.dot(errors) + added
            self._gains.append(gain)
            variances.append(variance)
        self.variance[self._steps :] = variances

    def __call__(self, values: np.ndarray, start: np.ndarray | None = None) -> np.ndarray:
        """The predictions of `values` (samples, k); `start` is the mean of the leading states."""
        transition, steps, size = self._system.transition, self._steps, len(self._system.reading)
        state = np.zeros((size + self._transients.shape[1], values.shape[1]))
        if start is not None:
            state[: len(start)] = start
        found = np.zeros(values.shape)
        found[:steps] = self._ahead @ state[:size]
        gains = self._gains if size else self._gains[: len(self._transients)]
        for t, (gain, (now, ahead)) in enumerate(zip(gains, self._readings(), strict=False)):
            state = state[: len(now)]
            if t in self._restarts:
                state[self._unstable] = 0
            if gain is not None:
                state += gain[:, None] * (values[t] - now.dot(state))
            state[:size] = transition.dot(state[:size])
            found[t + steps] = ahead.dot(state)
        return found


def _is_close(gain: np.ndarray, last: np.ndarray) -> bool:
    change = gain - last
    return bool(change.dot(change) <= _STEADY**2 * gain.dot(gain))


class NoiseForecast(NamedTuple):
    """The `mean` (samples, k) of each sample given earlier ones, and its `variance` (samples,)."""

    mean: np.ndarray
    variance: np.ndarray


def predict_noise(
    noise: NoiseModel, values: np.ndarray, steps: int = 1, level_variance: float = 0.0
) -> NoiseForecast:
    """Predict each of `values` (samples, k) from those at least `steps` samples earlier.

    NaN in the first column marks a gap. `level_variance` is that of a wandering level at the start.
    """
    if noise.is_white:
        return NoiseForecast(np.zeros(values.shape), np.ones(len(values)))
    predictor = KalmanFilter(noise.state_space(level_variance), ~np.isnan(values[:, 0]), steps)
    return NoiseForecast(predictor(values), predictor.variance)
