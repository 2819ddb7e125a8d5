"""The interface between a way of computing the evidence and the trainer."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from torchgpsd.linalg._newton import Point

OFFSET_VARIANCE = 1e16  # over the noise variance: flat for any record, and yet a proper prior
SMALLEST_NOISE = 1e-28  # a floor on noise variance / output variance, for an output of zeros


class Estimate(NamedTuple):
    """For a batch: the posterior mean of the coefficients, the cost and the noise variance."""

    mean: Tensor
    cost: Tensor
    noise_variance: Tensor


class Solver(Protocol):
    """The negative log evidence of one kind of model, with the noise variance profiled out.

    A solver is made from some regressions with the same blocks, and from `Parameters`. Methods
    take a batch of `theta`, and the `index` of the regression that each row belongs to.
    """

    def __call__(self, theta: Tensor, index: Tensor) -> Point:
        """The cost with its gradient and curvature."""

    def estimate(self, theta: Tensor, index: Tensor) -> Estimate: ...


def stack(matrices: Sequence[Tensor]) -> Tensor:
    """Stack matrices of equal width, padded with rows of zeros, which leave a fit unchanged."""
    if len(matrices) == 1:
        return matrices[0][None]
    return torch.nn.utils.rnn.pad_sequence(list(matrices), batch_first=True)


def select(values: Tensor, index: Tensor) -> Tensor:
    """The rows `index` of a batch: the problems still running. A batch of one is broadcast."""
    return values if values.shape[0] in (1, index.shape[0]) else values[index]
