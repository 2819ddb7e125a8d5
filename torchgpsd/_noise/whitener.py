"""The interface between a noise model and the engine, and its two simple forms.

A whitener is a matrix `W` with `W'W = V⁻¹`, where `V` is the covariance of the noise on some rows.
Signals are kept a column to a row, so that time is the last axis.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from torchgpsd._noise.model import Noise

NUDGE = 1e-4  # for derivatives by the noise model's values


class Whitened(NamedTuple):
    """Signals, their whitened `rows`, and whatever else a whitener wants back for `slopes`."""

    signals: Tensor
    rows: Tensor
    states: Tensor | None = None

    def joined(self, other: "Whitened") -> "Whitened":
        pairs = zip(self, other, strict=True)
        return Whitened(*(a if a is None else torch.cat([a, b]) for a, b in pairs))  # type: ignore[arg-type, list-item]


class NoiseSlopes(NamedTuple):
    """Derivatives by each value of the noise model; those of several parts of a record add up.

    With regressors `X`, their posterior covariance `Σ`, the residual `r` and `c = dV V⁻¹ r`:

    Attributes:
        log_det: `d log det V + trace(Σ X' dV⁻¹ X)`, (values,).
        energy: `r' V⁻¹ c`, (values,).
        cross: `X' V⁻¹ c`, (regressors, values).
        gram: `c' V⁻¹ c`, (values, values).
    """

    log_det: Tensor
    energy: Tensor
    cross: Tensor
    gram: Tensor


class Whitener(Protocol):
    log_det: float

    def __call__(self, signals: Tensor) -> Whitened: ...

    def transposed(self, rows: Tensor) -> Tensor:
        """`W'` times these rows."""

    def slopes(self, signals: Whitened, weights: Tensor, covariance: Tensor) -> NoiseSlopes:
        """`weights @ signals` is the residual, and `covariance` is that of the weights."""


def nudged(noise: Noise) -> list[Noise]:
    """The noise model with each of its values moved a little."""
    values = noise.values
    return [
        noise.with_values((*values[:place], value + NUDGE, *values[place + 1 :]))
        for place, value in enumerate(values)
    ]


class Identity:
    """For white noise."""

    log_det = 0.0

    def __call__(self, signals: Tensor) -> Whitened:
        return Whitened(signals, signals.flatten(1))

    def transposed(self, rows: Tensor) -> Tensor:
        return rows

    def slopes(self, signals: Whitened, weights: Tensor, covariance: Tensor) -> NoiseSlopes:
        raise TypeError("white noise has nothing to learn")


@dataclass
class PredictionFilter:
    """For `count` samples that are known only through a root of their lagged products.

    Signals are (k, order + 1, rows), and each sample is predicted from the `order` before it.
    """

    noise: Noise
    order: int
    count: int

    def __post_init__(self) -> None:
        self._taps = self.noise.predictor(self.order)
        self.log_det = -2 * self.count * math.log(self._taps[0])

    def __call__(self, signals: Tensor) -> Whitened:
        return Whitened(signals, signals.new_tensor(self._taps) @ signals)

    def transposed(self, rows: Tensor) -> Tensor:
        return rows.unsqueeze(1) * rows.new_tensor(self._taps).unsqueeze(-1)

    def slopes(self, signals: Whitened, weights: Tensor, covariance: Tensor) -> NoiseSlopes:
        """By Gauss and Newton. On so many samples, the coefficients' covariance plays no part."""
        others = [PredictionFilter(each, self.order, self.count) for each in nudged(self.noise)]
        residual, errors = torch.tensordot(weights, signals.signals, 1), weights @ signals.rows
        changes = torch.stack([weights.new_tensor(each._taps - self._taps) for each in others])
        jacobian = changes @ residual / NUDGE
        along = jacobian @ errors
        return NoiseSlopes(
            weights.new_tensor([(each.log_det - self.log_det) / NUDGE for each in others]),
            -2 * along,
            -signals.rows @ jacobian.mT,
            2 * (jacobian @ jacobian.mT + along.outer(along) / (errors @ errors).clamp_min(1e-300)),
        )
