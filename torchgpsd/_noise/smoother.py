"""Exact whitening of coloured noise on a record with gaps, in time linear in its length.

The hidden processes `s` have sparse whitening matrices `A`. Given the readings `x`, their most
probable values minimise `|x - Σ s|² / white + Σ |A s|²`, and that minimum is `x' V⁻¹ x`. So the
terms of the sum are whitened rows, and they come from one banded Cholesky factor.
"""

import math
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchgpsd._noise.innovations import Innovations
from torchgpsd._noise.model import Noise
from torchgpsd._noise.whitener import NUDGE, Identity, NoiseSlopes, Whitened, Whitener, nudged
from torchgpsd.linalg._banded import BandedCholesky, substitute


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
    _runs: dict[int, tuple[np.ndarray, np.ndarray]] = field(default_factory=dict, init=False)

    def runs(self, reach: int) -> tuple[np.ndarray, np.ndarray]:
        """The starts and lengths of the runs of instants that look alike to a filter this long."""
        if reach not in self._runs:
            lengths = np.diff(np.flatnonzero(self.age == 0), append=len(self.age))
            near_an_end = np.minimum(self.age, lengths.repeat(lengths) - self.age) <= reach
            starts = np.flatnonzero(near_an_end | (np.ndim(self.intervals) > 0))
            self._runs[reach] = starts, np.diff(starts, append=len(self.age))
        return self._runs[reach]

    def whitener(self, noise: Noise) -> Whitener:
        if noise.is_white:
            return Identity()
        is_unbroken = self.observed.all() and self.age[1:].all() and not np.ndim(self.intervals)
        return (is_unbroken and Innovations.of(noise, len(self.age))) or Smoother(noise, self)


class Smoother:
    """The whitener of a `Noise` on a `Clock`. States are (signals, processes, instants)."""

    def __init__(self, noise: Noise, clock: Clock) -> None:
        self._noise, self._clock, self._gain = noise, clock, noise.shares[0] ** -0.5
        self._starts, self._lengths = clock.runs(max(noise.order, 1))
        self._filters = _filters(noise, clock, self._starts)
        bands = _precision(self._filters).repeat(self._lengths, 0)
        weights = (clock.observed * self._gain**2)[:, None]
        for number in range(processes := len(self._filters)):
            bands[:, number, : processes - number] += weights
        self._factor = BandedCholesky(bands.reshape(-1, bands.shape[-1]).T)
        self._count = int(np.count_nonzero(clock.observed))
        self._kept = None if self._count == len(clock.age) else np.flatnonzero(clock.observed)
        prior = sum(np.log(each[0]) @ self._lengths for each in self._filters)
        self.log_det = self._factor.log_det - 2 * (prior + self._count * math.log(self._gain))

    @cached_property
    def _taps(self) -> list[np.ndarray]:
        """The filters at every instant."""
        return [each.repeat(self._lengths, 1) for each in self._filters]

    def __call__(self, signals: Tensor) -> Whitened:
        processes = len(self._filters)
        states = self._solve(self._spread(signals * self._gain**2).expand(-1, processes, -1))
        rows = signals.new_empty(len(signals), self._count + states[0].numel())
        white, hidden = self._split(rows)
        torch.sub(signals, self._read(states), out=white).mul_(self._gain)
        for number, taps in enumerate(map(signals.new_tensor, self._taps)):
            torch.mul(states[:, number], taps[0], out=hidden[:, number])
            for lag in range(1, len(taps)):
                hidden[:, number, lag:].addcmul_(states[:, number, :-lag], taps[lag, lag:])
        return Whitened(signals, rows, states)

    def transposed(self, rows: Tensor) -> Tensor:
        white, hidden = self._split(rows)
        forces = -self._spread(white * self._gain).repeat(1, len(self._filters), 1)
        for number, taps in enumerate(map(rows.new_tensor, self._taps)):
            for lag, weights in enumerate(taps):
                forces[:, number] += pad((hidden[:, number] * weights)[:, lag:], (0, lag))
        return self._gain * (white + self._gain * self._read(self._solve(forces)))

    def slopes(self, signals: Whitened, weights: Tensor, covariance: Tensor) -> NoiseSlopes:
        assert signals.states is not None
        others = [Smoother(each, self._clock) for each in nudged(self._noise)]
        residual = (weights @ signals.signals)[None]
        score = self._gain * weights @ self._split(signals.rows)[0]
        changes = (torch.cat([each._score(residual) for each in others]) - score) / NUDGE

        # The states minimise the sum of squares, so to first order they stay where they are.
        white, hidden = self._split(covariance @ signals.rows)
        by_gain = white.mul_(self._split(signals.rows)[0]).sum().item() / self._gain
        traces = np.array([(each._gain - self._gain) * by_gain for each in others])
        roots = [changes / self._gain]
        for number, taps in enumerate(self._taps):
            own, states = hidden[:, number], signals.states[:, number]
            products = weights.new_zeros(taps.shape)
            for lag in range(min(taps.shape)):
                products[lag, lag:] = (own[:, lag:] * states[:, : states.shape[-1] - lag]).sum(0)
            sums = np.add.reduceat(products.cpu().numpy(), self._starts, 1)
            traces += [np.vdot(e._filters[number] - self._filters[number], sums) for e in others]
            bands = np.stack([np.roll(row, -lag) for lag, row in enumerate(taps)])
            roots.append(substitute(bands, self._spread(changes)[:, 0], transposed=True))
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


def _filters(noise: Noise, clock: Clock, instants: np.ndarray) -> list[np.ndarray]:
    """For each process, `[lag, k]` weighs `s[t - lag]` in its innovation at `instants[k]`."""
    age = clock.age[instants]
    found = [noise.filters.T.take(age, 1, mode="clip")] if noise.order else []
    if noise.drifts:
        # Each stretch starts at a level as uncertain as the walk is over the whole clock.
        gain = (noise.shares[2] * np.where(age, clock.intervals, len(clock.age))) ** -0.5
        found.append(np.stack([gain, np.where(age, -gain, 0)]))
    return found


def _precision(filters: list[np.ndarray]) -> np.ndarray:
    """The lower bands (instants, processes, bands) of the precision of the interleaved states."""
    count, size = len(filters), filters[0].shape[1]
    bands = np.zeros((count * (max(map(len, filters)) - 1) + 1, count, size))
    for number, taps in enumerate(filters):
        for lag in range(min(len(taps), size)):
            products = taps[lag, lag:] * taps[lag::-1, lag:]
            bands[: count * lag + 1 : count, number, : size - lag] += products
    return bands.T
