"""Whether a response has died out by its last tap, and by the end of the record."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchgpsd._inference.belief import CoefficientPosterior
from torchgpsd._inference.conditioning import Solved
from torchgpsd._observations.structure import Block

_SIGNIFICANT = 25.0  # the energy in the output, over the noise variance, that is no accident
_CUT = 0.03  # the share of its peak that a response may have at its last tap


class Tail(NamedTuple):
    """A response's `size` at its last `lag`, over its peak.

    It is cut off there, or else the record ends. It `persists` if it shows no decay at all.
    """

    lag: int
    size: float
    is_cut: bool
    persists: bool


def tail_of(coefficients: CoefficientPosterior, best: Solved, block: Block) -> Tail | None:
    """The end of an input's response, unless it has died out by then or is known to go on."""
    observation, mean, regression = best.observation, best.mean, best.trained.regression
    basis, share = coefficients.responses(coefficients.mean[:, None])[block.group]
    if (basis.exponents.real >= 0).any():
        return None
    longest = max(observation.data.lengths)
    seen = max(
        basis.end(min(block.span, longest - max(block.first, 0)) + block.first, 10) - block.first, 0
    )
    lags = torch.arange(block.first, block.first + seen, device=share.device)
    response = basis.at(lags, share)[:, 0] / observation.units.tap(block.group)
    if seen < 2 or not (peak := response.abs().max().item()):
        return None

    def if_significant(tail: Tail) -> Tail | None:
        """The input may be idle. The covariance is costly, so this is asked last."""
        root = coefficients.responses(coefficients.root)[block.group][1]
        deviation = basis.at(strongest, root).norm() / observation.units.tap(block.group)
        return tail if peak**2 > _SIGNIFICANT * deviation**2 else None

    strongest = lags[response.abs().argmax()][None]
    if len(basis.exponents) and seen + block.first >= longest:
        # A mode that rings on is known by its frequency. One that creeps on is not.
        size = response[-max(seen // 10, 1) :].mean().abs().item() / peak
        if size > 1 / math.e:
            return if_significant(Tail(block.first + seen - 1, size, False, False))
    if not block.is_fir:
        response = mean[block.columns][:seen]  # the modes go on, so only the taps can be cut short
    if (size := _final_size(response)) <= _CUT * peak:
        return None
    seen, count = len(response), max(len(response) // 4, 2)
    if block.taps >= seen:
        tail = torch.zeros_like(mean[: observation.width])
        tail[block.columns][seen - count : seen] = response[-count:]
        if (
            regression.energy(tail)
            < _SIGNIFICANT * regression.likelihood_power * best.noise_variance
        ):
            return None
    # Only over a good part of the record does a level tail say more than "too few lags".
    is_level = response[-max(seen // 10, 2) :].mean().abs() > peak / 2
    persists = 4 * seen > longest and bool(is_level)
    return if_significant(Tail(block.first + seen - 1, min(size / peak, 1), True, persists))


def _final_size(response: Tensor) -> float:
    """With its slope, a response that ends on its way through zero still shows its size."""
    if len(response) < 2:
        return 0.0
    count, values, slopes = max(len(response) // 10, 2), response.square(), response.diff().square()
    stretch = (values.sum() / slopes.sum().clamp_min(1e-300)).clamp_max(len(response))
    return ((values[-count:].mean() + stretch * slopes[1 - count :].mean()).item() / 2) ** 0.5
