"""Exact whitening of coloured noise on a record with gaps, in time linear in its length.

The hidden processes `s` have sparse whitening matrices `A`. Given the readings `x`, their most
probable values minimise `|x - Σ s|² / white + Σ |A s|²`, and that minimum is `x' V⁻¹ x`. So the
terms of the sum are whitened rows, and they come from one banded Cholesky factor.
"""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchgpsd._noise.model import Noise
from torchgpsd._noise.whitener import NUDGE, Identity, NoiseSlopes, Whitened, Whitener, nudged
from torchgpsd.linalg._banded import BandedCholesky, solve_banded_lower


@dataclass(frozen=True, eq=False)
class Clock:
    """The instants on which the noise runs, experiment after experiment.

    Attributes:
        age: How many instants of the same stretch come before each.
        observed: Whether the output was read then.
        intervals: The time since the instant before, in usual steps.
    """

    age: np.ndarray
    observed: np.ndarray
    intervals: np.ndarray | float = 1.0

    def whitener(self, noise: Noise) -> Whitener:
        return Identity() if noise.is_white else Smoother(noise, self)


class Smoother:
    """The whitener of a `Noise` on a `Clock`. States are (signals, processes, instants)."""

    def __init__(self, noise: Noise, clock: Clock) -> None:
        self._noise, self._clock, self._gain = noise, clock, noise.shares[0] ** -0.5
        self._filters = _filters(noise, clock)
        self._factor = BandedCholesky(_precision(self._filters, clock.observed * self._gain**2))
        self._kept = None if clock.observed.all() else np.flatnonzero(clock.observed)
        self._count = int(clock.observed.sum())
        prior = sum(np.log(each[0]).sum() for each in self._filters)
        self.log_det = self._factor.log_det - 2 * (prior + self._count * math.log(self._gain))

    def __call__(self, signals: Tensor) -> Whitened:
        processes = len(self._filters)
        states = self._solve(self._spread(signals * self._gain**2).expand(-1, processes, -1))
        rows = signals.new_empty(len(signals), self._count + states[0].numel())
        white, hidden = self._split(rows)
        torch.sub(signals, self._read(states), out=white).mul_(self._gain)
        for number, taps in enumerate(map(signals.new_tensor, self._filters)):
            torch.mul(states[:, number], taps[0], out=hidden[:, number])
            for lag in range(1, len(taps)):
                hidden[:, number, lag:].addcmul_(states[:, number, :-lag], taps[lag, lag:])
        return Whitened(signals, rows, states)

    def transposed(self, rows: Tensor) -> Tensor:
        white, hidden = self._split(rows)
        forces = -self._spread(white * self._gain).repeat(1, len(self._filters), 1)
        for number, taps in enumerate(map(rows.new_tensor, self._filters)):
            for lag, weights in enumerate(taps):
                forces[:, number] += pad((hidden[:, number] * weights)[:, lag:], (0, lag))
        return self._gain * (white + self._gain * self._read(self._solve(forces)))

    def slopes(self, signals: Whitened, weights: Tensor, covariance: Tensor) -> NoiseSlopes:
        assert signals.states is not None
        others = [Smoother(each, self._clock) for each in nudged(self._noise)]
        residual = (weights @ signals.signals)[None]
        score = self._gain * weights @ self._split(signals.rows)[0]
        changes = torch.cat([each._score(residual) - score for each in others]) / NUDGE

        # The states minimise the sum of squares, so to first order they stay where they are.
        white, hidden = self._split(covariance @ signals.rows)
        by_gain = (white * self._split(signals.rows)[0]).sum().item() / self._gain
        traces = np.array([(each._gain - self._gain) * by_gain for each in others])
        roots = [changes / self._gain]
        for number, taps in enumerate(self._filters):
            own, states = hidden[:, number], signals.states[:, number]
            for lag in range(len(taps)):
                products = (own[:, lag:] * states[:, : states.shape[-1] - lag]).sum(0).cpu().numpy()
                traces += [(e._filters[number][lag] - taps[lag])[lag:] @ products for e in others]
            roots.append(solve_banded_lower(taps, self._spread(changes)[:, 0], transposed=True))
        log_dets = np.array([each.log_det - self.log_det for each in others])
        root = torch.cat(roots, -1)
        return NoiseSlopes(
            weights.new_tensor((log_dets + 2 * traces) / NUDGE),
            -changes @ residual[0],
            -signals.signals @ changes.mT,
            root @ root.mT,
        )

    def _score(self, signals: Tensor) -> Tensor:
        """`V⁻¹` times the signals."""
        forces = self._spread(signals * self._gain**2).expand(-1, len(self._filters), -1)
        return self._gain**2 * (signals - self._read(self._solve(forces)))

    def _solve(self, forces: Tensor) -> Tensor:
        return self._factor.solve(forces.mT.flatten(1)).unflatten(1, (-1, forces.shape[1])).mT

    def _split(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        """The rows of the white noise, and those of the processes."""
        return rows[:, : self._count], rows[:, self._count :].unflatten(1, (len(self._filters), -1))

    def _spread(self, readings: Tensor) -> Tensor:
        """Readings (k, count) on all instants, as (k, 1, instants)."""
        if self._kept is not None:
            full = readings.new_zeros(len(readings), len(self._clock.age))
            readings = full.index_copy_(
                1, torch.as_tensor(self._kept, device=full.device), readings
            )
        return readings.unsqueeze(1)

    def _read(self, states: Tensor) -> Tensor:
        """The sum of the processes, where the output was read."""
        total = states[:, 0] if states.shape[1] == 1 else states[:, 0] + states[:, 1]
        if self._kept is None:
            return total
        return total.index_select(1, torch.as_tensor(self._kept, device=total.device))


def _filters(noise: Noise, clock: Clock) -> list[np.ndarray]:
    """For each hidden process, `[lag, t]` weighs `s[t - lag]` in its innovation at `t`."""
    found = [noise.filters.T[:, np.minimum(clock.age, noise.order)]] if noise.order else []
    if noise.drifts:
        # Each stretch starts at a level as uncertain as the walk is over the whole clock.
        starts = clock.age == 0
        gain = (noise.shares[2] * np.where(starts, len(starts), clock.intervals)) ** -0.5
        found.append(np.stack([gain, np.where(starts, 0, -gain)]))
    return found


def _precision(filters: list[np.ndarray], weights: np.ndarray) -> np.ndarray:
    """The lower bands of the states' precision given the readings, with processes interleaved."""
    count, size = len(filters), len(weights)
    bands = np.zeros((count * (max(map(len, filters)) - 1) + 1, size, count))
    for number, taps in enumerate(filters):
        for lag in range(min(len(taps), size)):
            products = taps[lag, lag:] * taps[lag::-1, lag:]
            bands[: count * lag + 1 : count, : size - lag, number] += products
        bands[: count - number, :, number] += weights
    return bands.reshape(len(bands), -1)
