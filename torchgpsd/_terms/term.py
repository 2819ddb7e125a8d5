"""The interface between a density and the engine.

A term is a Gaussian prior, relative to the noise variance, over the taps of a block (`TapTerm`)
or over the weights of some damped sinusoids (`ModalTerm`). It is an immutable value: training
returns a new one.
"""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Protocol, Self

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from torchgpsd._hyperparameters import Free, Range

AMPLITUDE = Range(-16.0, 26.0, 1.0, 4.0)


@dataclass(frozen=True, eq=False)
class Lags:
    """The lags of a block's taps, counted from its first.

    On an even clock they are 0, 1, 2, ... and `weights` is None. Otherwise `weights` holds the
    stretch of lag that each stands for, and a lag of one lasts `step` in the user's units of time,
    which are those of kernels.
    """

    time: Tensor
    weights: Tensor | None = None
    step: float = 1.0

    @cached_property
    def gaps(self) -> Tensor:
        """The distances between lags, as a flat matrix; on an even clock, one for each diagonal."""
        if self.weights is None:
            return torch.cat([self.time[1:].flip(0), self.time])
        return (self.time[:, None] - self.time).flatten()


class Penalty(NamedTuple):
    """What a term adds to the negative log evidence, for a batch of `values`.

    `cost` is (batch,). Its `gradient` and the diagonal of its `curvature` are shaped like `values`.
    """

    cost: Tensor
    gradient: Tensor
    curvature: Tensor


@dataclass(frozen=True, kw_only=True)
class Term(ABC):
    """A prior on the responses of some `groups` of blocks, with one shape and several sizes.

    Attributes:
        groups: The inputs, by number, and the other sources in `_observations.structure`.
        amplitudes: For each group, the logarithm of the expected sum of squares of the response,
            over the noise variance.
        background: Whether it is a broad term, which is not reported as a mode.
    """

    groups: tuple[int, ...]
    amplitudes: tuple[float, ...]
    background: bool = False

    @property
    @abstractmethod
    def values(self) -> tuple[float, ...]:
        """All that sets its shape, learned or not."""

    @abstractmethod
    def free(self) -> list[Free]:
        """The learned ones among the `values`."""

    @abstractmethod
    def with_values(self, values: tuple[float, ...]) -> Self: ...

    @property
    @abstractmethod
    def kind(self) -> Hashable:
        """What stays the same in training."""

    @abstractmethod
    def describe(self) -> str:
        """A few words for a table of models."""

    @abstractmethod
    def kernel(self, group: int, variance: Tensor, lags: Lags, span: int) -> Kernel:
        """The same prior as a public kernel, where the noise has `variance` in the units of a tap.

        The first tap is the kernel's lag `first_lag`, or in continuous time its lag zero.
        """

    @property
    def first_lag(self) -> int:
        return 1

    @property
    def amplitude_range(self) -> Range:
        return AMPLITUDE

    @property
    def is_pooled(self) -> bool:
        """Whether it expects to be about as strong as the other pooled terms."""
        return False

    @property
    def has_curvature(self) -> bool:
        """Whether it can afford the derivatives for Newton's method. If not, BFGS trains it."""
        return True

    @property
    def has_prior(self) -> bool:
        """Whether its `penalty` is a user's prior, and so no part of the evidence."""
        return False

    @property
    def sets_noise(self) -> bool:
        """Whether its size is absolute. Its amplitude is then the noise's log precision."""
        return False

    @property
    def has_penalty(self) -> bool:
        return self.has_prior

    def penalty(self, values: Tensor, duration: int) -> Penalty:
        """If it `has_penalty`: for `values` (batch, size), on a record of `duration` samples."""
        raise NotImplementedError

    def amplitude(self, group: int) -> float:
        return self.amplitudes[self.groups.index(group)]


class Covariance(Protocol):
    """A `matrix` (batch, taps, taps), and its derivatives by the amplitude and by each value.

    The derivatives may end after the last value that is learned.
    """

    matrix: Tensor

    def traces(self, weights: Tensor) -> Tensor:
        """`trace(weights @ d matrix)`: (batch, 1 + values)."""

    def products(self, vector: Tensor) -> Tensor:
        """`d matrix @ vector`: (batch, 1 + values, taps)."""


class TapTerm(Term):
    """A term that gives the covariance of a block's taps."""

    @abstractmethod
    def covariance(self, values: Tensor, lags: Lags, slopes: bool) -> Covariance:
        """`values` is (batch, 1 + size): the amplitude, and then the term's own."""

    def is_separable(self, lags: Lags) -> bool:
        """Whether its covariance is an envelope times a stationary correlation."""
        return False

    def separated(self, values: Tensor, lags: Lags, order: int) -> tuple[Tensor, Tensor]:
        """If so: each tap's deviation, and the correlation at distances up to `order`."""
        raise NotImplementedError

    def log_variances(self, time: Tensor) -> Tensor | None:
        """How its variance goes on beyond the taps, up to a constant, if it can tell."""
        return None


def correlations(covariance: Tensor) -> Tensor:
    """Of the first tap with each."""
    return covariance[0] / (covariance.diagonal() * covariance[0, 0]).sqrt()


class Poles(NamedTuple):
    """Damped sinusoids `t^power exp(exponent t)` with Gaussian weights.

    The weights are independent, unless real poles have `signs`: then they share one gain.
    `jacobians[m]` holds the derivatives of pole `m`'s log variance, decay and frequency (rows)
    by the amplitude and by each value (columns).
    """

    exponents: list[complex]
    variances: list[float]
    jacobians: Sequence[Sequence[Sequence[float]]]
    power: int = 0
    signs: Sequence[float] | None = None


class ModalTerm(Term):
    """A term made of damped sinusoids. It needs no taps, however long it rings."""

    @abstractmethod
    def poles(self, values: Sequence[float], span: int, slopes: bool) -> Poles:
        """`values` are the amplitude and the term's own; the record shows `span` lags."""
