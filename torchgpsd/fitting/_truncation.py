"""Whether a response has died out by its last tap, and by the end of the record."""

import math
from typing import NamedTuple

import numpy as np
import torch

from torchgpsd._inference.belief import CoefficientPosterior
from torchgpsd._inference.conditioning import DensePosterior, Solved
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
    observation, regression = best.observation, best.trained.regression
    basis, longest = coefficients.bases[block.group], max(observation.data.lengths)
    seen = min(block.span, longest - max(block.first, 0))
    seen = max(basis.end(seen + block.first, 10) - block.first, 0)
    taps = response = best.mean.cpu().numpy()[block.columns][:seen]
    if isinstance(best, DensePosterior):  # which may have modes, and be one of an average
        if (basis.exponents.real >= 0).any():
            return None
        lags = torch.arange(block.first, block.first + seen, device=best.mean.device)
        share = coefficients.responses(coefficients.mean[:, None])[block.group][1]
        response = basis.at(lags, share)[:, 0].cpu().numpy() / observation.units.tap(block.group)
    if seen < 2 or not (peak := np.abs(response).max()):
        return None

    def if_significant(tail: Tail) -> Tail | None:
        """The input may be idle. The covariance is costly, so this is asked last."""
        root = coefficients.responses(coefficients.root)[block.group][1]
        strongest = torch.tensor([block.first + np.abs(response).argmax()], device=root.device)
        deviation = basis.at(strongest, root).norm() / observation.units.tap(block.group)
        return tail if peak**2 > _SIGNIFICANT * deviation**2 else None

    if len(basis.exponents) and seen + block.first >= longest:
        # A mode that rings on is known by its frequency. One that creeps on is not.
        size = abs(response[-max(seen // 10, 1) :].mean()) / peak
        if size > 1 / math.e:
            return if_significant(Tail(block.first + seen - 1, size, False, False))
    cut = response if block.is_fir else taps  # modes go on, unless the lags were given
    if (size := _final_size(cut)) <= _CUT * peak:
        return None
    seen, count = len(cut), max(len(cut) // 4, 2)
    if block.taps >= seen:
        tail = np.zeros(observation.width)
        tail[block.columns][seen - count : seen] = cut[-count:]
        variance = regression.likelihood_power * best.noise_variance
        if regression.energy(best.mean.new_tensor(tail)) < _SIGNIFICANT * variance:
            return None
    # Only over a good part of the record does a level tail say more than "too few lags".
    persists = 4 * seen > longest and abs(cut[-max(seen // 10, 2) :].mean()) > peak / 2
    return if_significant(Tail(block.first + seen - 1, min(size / peak, 1), True, persists))


def _final_size(response: np.ndarray) -> float:
    """With its slope, a response that ends on its way through zero still shows its size."""
    if len(response) < 2:
        return 0.0
    count, slopes = max(len(response) // 10, 2), response[1:] - response[:-1]
    stretch = min(response @ response / max(slopes @ slopes, 1e-300), len(response))
    values, slopes = response[-count:], slopes[1 - count :]
    return math.sqrt((values @ values / count + stretch * (slopes @ slopes) / (count - 1)) / 2)
