"""What could cause a linear model's simulation error, each cause as a few regressors.

Signals have time on their last axis, where the experiments follow one another.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Literal

import numpy as np
import torch
from scipy import fft, signal
from torch import Tensor

from torchgpsd.posterior._findings import OutputFit
from torchgpsd.posterior._unbounded import mean_responses

_KNOTS = 5  # of a piecewise linear curve
_TIME_CONSTANTS = (1, 4, 16, 64)  # in samples, of the filters that stand for missing dynamics


@dataclass(frozen=True, eq=False)
class Cause:
    """A departure from the linear model.

    Attributes:
        kind: A curve on an "input" or on the "output"; one fed back from the output's "level" or
            its "speed"; or a "change" in the response to an input.
        regressors: (k, readings), which span its effect on the output.
        given: (k, readings), whose effect is not to be counted as its own.
        input: Which input it acts through.
        reading: The first that a change affects.
    """

    kind: Literal["input", "output", "level", "speed", "change"]
    regressors: np.ndarray
    given: np.ndarray
    input: int = 0
    reading: int = 0


class Simulation:
    """A fitted record beside its simulation, and the regressors that follow from them.

    No regressor draws on the readings, or on inputs later than those that the model itself uses.
    So under feedback, too, they are unrelated to the newest noise.

    Attributes:
        y, simulated: At the readings.
        sizes: Of the noise at the readings, relative to each other.
        samples: The place of each reading among the samples of all experiments.
        starts: The place at which each experiment starts, and the last one's end.
    """

    def __init__(
        self,
        fit: OutputFit,
        experiments: Sequence[tuple[Tensor, Tensor]],
        simulated: Sequence[Tensor],
    ) -> None:
        u, y, self._output = (
            torch.cat(list(each)).numpy(force=True)
            for each in (*zip(*experiments, strict=True), simulated)
        )
        self.starts = np.cumsum([0, *map(len, simulated)])
        self.samples = np.flatnonzero(np.isfinite(y))
        self.y, self.simulated = y[self.samples], self._output[self.samples]
        self.sizes = np.ones(len(self.y))
        for experiment, first, size in fit.noise_sizes:
            if experiment < len(simulated):
                self.sizes[self.samples >= self.starts[experiment] + first] = size
        lags = torch.arange(max(map(len, simulated)), device=simulated[0].device)
        self._responses = [
            (basis.first, basis.at(basis.first + lags, mean)[:, 0].numpy(force=True))
            for basis, mean in mean_responses(fit)
        ]
        self._inputs = (u - u.mean(0)).T
        self._parts = np.array([self._through(*each) for each in enumerate(self._inputs)])
        self._strongest = int(self._parts.std(1).argmax())

    def linear(self) -> np.ndarray:
        """What other linear dynamics, and another start of each experiment, could add."""
        rows, time = [], np.arange(self.starts[-1])
        for u, part in zip(self._inputs, self._parts, strict=True):
            own = np.array([part, _slope(part)])
            rows += [*own, *self._fed_back(own)]
            for pole in np.exp(-1 / np.array(_TIME_CONSTANTS)):
                rows += list(signal.lfilter([0, 1], [1, -pole], [u - u[0], part]))
        for start, end in pairwise(self.starts):
            rows.append(inside := (start <= time) & (time < end))
            for first, taps in self._responses:
                step = np.r_[0, taps.cumsum()].take(time - start - first + 1, mode="clip")
                rows.append(inside * step)
        return np.array(rows)[:, self.samples]

    def curves(self) -> Iterator[Cause]:
        """A static curve in each place where one may be."""
        at, none = self.samples, np.zeros((0, len(self.y)))
        for number, u in enumerate(self._inputs):
            yield Cause("input", self._through(number, _hinges(u))[:, at], none, number)
        level, speed = _hinges(self._output), _hinges(_slope(self._output))
        yield Cause("output", level[:, at], none)
        yield Cause("level", self._fed_back(level)[:, at], none)
        yield Cause("speed", self._fed_back(speed)[:, at], none)

    def change(self, number: int, reading: int) -> Cause:
        """In the gain and the speed of one response. A jump in the level alone is a disturbance."""
        part, after = self._parts[number], np.arange(len(self.y)) >= reading
        rows = np.array([part - part.mean(), _slope(part)])[:, self.samples]
        return Cause("change", rows * after, 1.0 * after[None], number, reading)

    def _fed_back(self, signals: np.ndarray) -> np.ndarray:
        """They are taken to act where the strongest input does, without its dead time."""
        return self._through(self._strongest, signals, delay=1)

    def _through(self, number: int, signals: np.ndarray, delay: int | None = None) -> np.ndarray:
        """An input's response to `signals`, from a steady start; with its own or this `delay`."""
        first, taps = self._responses[number]
        first, outputs = first if delay is None else delay, []
        for own in np.split(signals, self.starts[1:-1], -1):
            length = own.shape[-1]
            size = fft.next_fast_len(2 * length + abs(first), real=True)
            spectrum = fft.rfft(own - own[..., :1], size) * fft.rfft(taps[:length], size)
            outputs.append(np.roll(fft.irfft(spectrum, size), first, -1)[..., :length])
        return np.concatenate(outputs, -1)


def _slope(x: np.ndarray) -> np.ndarray:
    return np.diff(x, prepend=x[0])


def _hinges(x: np.ndarray) -> np.ndarray:
    """With `x` and a constant, they span the piecewise linear curves over its usual range."""
    low, high = np.quantile(x, [0.02, 0.98])
    knots = np.linspace(low, high, _KNOTS + 2)[1:-1]
    return np.maximum(x - knots[:, None], 0)
