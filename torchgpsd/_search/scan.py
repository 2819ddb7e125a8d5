"""Where one more term would help: its gain in evidence over all poles, or over all instants.

A column `f` gains `(x - 1 - log x) / 2`, where `x` is `|f' V⁻¹ y|²` over its expectation under the
present model. Random probes give that expectation, so FFTs and running sums cover all columns.
"""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchgpsd._inference.conditioning import DensePosterior
from torchgpsd._terms.term import is_input
from torchgpsd.linalg._evidence import condition

_PEAKS = 8  # at each decay
_PROBE_ELEMENTS, _FEWEST_PROBES = 2**19, 6


class Peak(NamedTuple):
    """A pole, the nats that a mode there would gain, and its best amplitude in each group."""

    gain: float
    decay: float
    frequency: float
    amplitudes: dict[int, float]


class Scan:
    """The gains of additions to a model, from `probes` random vectors."""

    def __init__(self, model: DensePosterior, probes: int, seed: int) -> None:
        self._model, self._observation = model, model.observation
        affordable = _PROBE_ELEMENTS // sum(model.observation.sizes)
        self._probes = max(min(probes, affordable), _FEWEST_PROBES)
        self._generator = torch.Generator().manual_seed(seed)

    def _normal(self, size: int) -> Tensor:
        shape = self._probes, size
        found = torch.randn(shape, generator=self._generator, dtype=torch.float32, device="cpu")
        return found.to(self._model.mean)

    def _signed_root(self) -> Tensor:
        """The prior's root, signed so that the probes do not depend on the sign of an input."""
        model, data = self._model, self._observation.data
        signs = torch.ones_like(model.mean)
        places = [(block.group, block.columns) for block in self._observation.inputs]
        places += [(share.block.group, share.columns) for share in model.prior.mode_shares]
        for group, columns in places:
            if is_input(group) and data.first_inputs[group] < data.inputs[group].mean:
                signs[columns] = -1
        return signs[:, None] * model.prior_root

    @cached_property
    def _vectors(self) -> list[Tensor]:
        """For each part of the data, `V⁻¹ y` of the record and then of each random probe."""
        model, factored = self._model, self._model.factored
        deviation, offset = model.noise_variance**0.5, int(self._observation.structure.offset)
        # The poles that the model has could move, and what that would explain is no gain.
        moves = model.prior.pole_moves(model.products, factored.solution.score)
        prior = torch.cat([self._signed_root(), moves[moves.any(-1)].mT / deviation], -1)
        root = condition(model.rows, factored.target[0], prior)[1]
        draws = self._normal(prior.shape[1] - offset) @ prior[:, offset:].mT
        moments, noises = draws @ model.rows.mT @ model.rows, []
        for part in model.parts():
            noises.append(self._normal(part.fixed.rows.shape[-1]))
            products = [noises[-1] @ each.rows.mT for each in part.pieces]
            moments += factored.from_columns(torch.cat(products, -1))
        own = -factored.column_weights(model.mean, -1.0)[None] / deviation
        weights = torch.cat([own, factored.column_weights(draws - moments @ root @ root.mT)])
        parts = zip(model.parts(), noises, strict=True)
        return [
            part.whitener.transposed(part.combined(weights) + pad(noise, (0, 0, 1, 0)))
            for part, noise in parts
        ]

    @cached_property
    def poles(self) -> tuple[list[Peak], Peak]:
        """The best resonant poles, at distinct frequencies and best first; and the best real."""
        owners = [block.group for block in self._observation.driven]
        groups = list(dict.fromkeys(owners))
        members = self._model.mean.new_tensor([[g == owner for owner in owners] for g in groups])
        members /= members.sum(-1, True)
        resonant: list[Peak] = []
        real = []
        for decay, angles, power in self._observation.mode_products(self._vectors):
            gains, amplitudes = _mode_gains(power, decay)
            inner = gains[1:-1] * ((gains[1:-1] > gains[:-2]) & (gains[1:-1] >= gains[2:]))
            places = pad(inner.topk(min(_PEAKS, len(inner))).indices + 1, (1, 0))
            rows = angles[None, places], gains[None, places], members @ amplitudes[:, places]
            peaks = [
                Peak(gain, decay, angle, dict(zip(groups, rest, strict=True)))
                for angle, gain, *rest in torch.cat(rows).mT.tolist()
            ]
            real.append(peaks[0])
            resonant += peaks[1:]
        distinct: list[Peak] = []
        for peak in sorted(resonant, key=lambda peak: -peak.gain):
            if all(abs(peak.frequency - p.frequency) > peak.decay + p.decay for p in distinct):
                distinct.append(peak)
        return distinct, max(real, key=lambda peak: peak.gain)

    def late_tap(self, firsts: Sequence[int]) -> tuple[float, int, int]:
        """The greatest gain of one tap from each input's `firsts` on; its input, and its place.

        Only the first half of the lags is looked at, since the record hardly shows the rest.
        """
        found = [(0.0, 0, 0)]
        correlations = self._observation.correlate(self._vectors)
        for number, products in enumerate(correlations[: len(firsts)]):
            end = min(products.shape[-1], max(self._observation.data.lengths) // 2)
            if end > firsts[number]:
                gain, place = _gain(_ratio(products[:, firsts[number] : end])[0]).max(0)
                found.append((gain.item(), number, firsts[number] + int(place)))
        return max(found)

    @cached_property
    def _steps(self) -> list[Tensor]:
        """For each experiment, the products with a step at each instant."""
        experiments = self._observation.on_clock(self._vectors)
        return [each.flip(-1).cumsum(-1).flip(-1) for each in experiments]

    def ramp(self) -> tuple[float, float]:
        """The gain of a ramp in the output, and the log variance of its slope."""
        ratio, expected = _ratio(torch.stack([each.sum(-1, True) for each in self._steps]).sum(0))
        return _gain(ratio).item(), math.log(ratio.item() / expected.item())

    def jump(self) -> tuple[float, int, int]:
        """The greatest gain of a jump in the output's level, its experiment and its sample."""
        found = []
        for number, each in enumerate(self._steps):
            gain, sample = _gain(_ratio(each)[0]).max(0)
            found.append((gain.item(), number, int(sample)))
        return max(found)


def _ratio(products: Tensor) -> tuple[Tensor, Tensor]:
    """The square of the first row over the mean square of the others; and that mean square."""
    expected = products[1:].square().mean(0).clamp_min(1e-9)
    return (products[0].square() / expected).clamp_min(1), expected


def _gain(ratio: Tensor) -> Tensor:
    return (ratio - 1 - ratio.log()) / 2


def _mode_gains(power: Tensor, decay: float) -> tuple[Tensor, Tensor]:
    """At one decay: the gain at each frequency, and each block's log amplitude."""
    expected = power[:, 1:].mean(1).clamp_min(1e-100)
    ratio = (power[:, 0] / expected).clamp_min(1)
    gains = 2 * _gain(ratio).sum(0)
    gains[0] /= 2  # a real pole has one coefficient, not two
    return gains, (2 * (ratio - 1).clamp_min(0.3) / expected).log() - math.log(2 * decay)
