"""The posterior of one output's coefficients, in the user's units."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import accumulate
from typing import Self

import torch
from torch import Tensor

from torchgpsd._observations.basis import Basis
from torchgpsd._terms.term import Source
from torchgpsd.linalg._compression import triangular_root

_BLOCK_ELEMENTS = 2**22


@dataclass(frozen=True, eq=False)
class CoefficientPosterior:
    """A Gaussian over the coefficients of `y = c + Σ g_i * (u_i - levels[i]) + other responses`.

    The offset `c` comes first, then one block for each basis: the inputs', then the `sources`'.
    The covariance is `root @ root'`; `cov_factor` is that root, or a function that computes it.
    Methods take k coefficient vectors as the columns of a (size, k) matrix.
    """

    bases: tuple[Basis, ...]
    levels: tuple[float, ...]
    mean: Tensor
    cov_factor: Tensor | Callable[[], Tensor]
    sources: tuple[Source, ...] = ()

    @cached_property
    def root(self) -> Tensor:
        return self.cov_factor if isinstance(self.cov_factor, Tensor) else self.cov_factor()

    @property
    def offset(self) -> float:
        """The mean output when all inputs have long been zero."""
        gains = [basis.gain(share).item() for basis, share in self.responses(self.mean[:, None])]
        return self.mean[0].item() - sum(a * b for a, b in zip(self.levels, gains, strict=True))

    def blocks(self, coefficients: Tensor) -> list[tuple[Basis, Tensor]]:
        """Each basis with its rows of `coefficients`."""
        shares = coefficients[1:].split([basis.size for basis in self.bases])
        return list(zip(self.bases, shares, strict=True))

    def responses(self, coefficients: Tensor) -> list[tuple[Basis, Tensor]]:
        """The `blocks` of the inputs' impulse responses."""
        return self.blocks(coefficients)[: len(self.levels)]

    def others(self, coefficients: Tensor) -> Iterator[tuple[Source, Basis, Tensor]]:
        """The remaining `blocks`, such as transients and drift, each with its source."""
        blocks = self.blocks(coefficients)[len(self.levels) :]
        return ((source, *block) for source, block in zip(self.sources, blocks, strict=True))

    def root_columns(self, height: int) -> Iterator[Tensor]:
        """The root in chunks of columns, so that a (height, chunk) result fits in memory."""
        yield from self.root.split(max(_BLOCK_ELEMENTS // max(height, 1), 1), -1)

    def widened(self, number: int, basis: Basis, root: Tensor, offsets: Tensor) -> Self:
        """Add uncertainty to input `number`: a `root` over `basis`, with its row of `offsets`."""
        bases = (*self.bases[:number], basis, *self.bases[number + 1 :])
        added = root.new_zeros(1 + sum(each.size for each in bases), root.shape[1])
        begin = 1 + sum(each.size for each in bases[:number])
        added[0], added[begin : begin + len(root)] = offsets, root
        other = replace(self, bases=bases, mean=torch.zeros_like(added[:, 0]), cov_factor=added)
        united, (ours, theirs) = _on_common_basis([self, other])
        root = torch.cat([ours[:, 1:], theirs[:, 1:]], -1)
        return replace(self, bases=united.bases, mean=ours[:, 0], cov_factor=root)


def average(
    members: Sequence[tuple[float, CoefficientPosterior]], negligible: float = 0.0
) -> CoefficientPosterior:
    """Moment-match a weighted mixture of posteriors, which must have the same input levels.

    If the mixture's mean response is within `negligible` standard deviations of the first member's,
    the result keeps that simpler mean, and its covariance is the second moment about it.
    """
    if len(members) == 1:
        return members[0][1]
    if len({member.levels for _, member in members}) > 1:
        raise ValueError("posteriors about different input levels have no common offset to average")
    united, tables = _on_common_basis([member for _, member in members])
    weights = tables[0].new_tensor([weight for weight, _ in members])
    means = torch.stack([table[:, 0] for table in tables], -1)
    roots = [t[:, 1:] * math.sqrt(w) for t, (w, _) in zip(tables, members, strict=True)]

    def root_about(mean: Tensor) -> Tensor:
        return torch.cat([*roots, (means - mean.unsqueeze(-1)) * weights.sqrt()], -1)

    mean = means @ weights
    if negligible and _is_near(united, means[:, 0] - mean, root_about(mean), negligible):
        mean = means[:, 0]
    return replace(united, mean=mean, cov_factor=triangular_root(root_about(mean).mT).mT)


def _is_near(posterior: CoefficientPosterior, shift: Tensor, root: Tensor, share: float) -> bool:
    """Whether `shift` moves each frequency response by at most `share` standard deviations."""
    options = {"dtype": root.dtype, "device": root.device}
    grids = torch.linspace(0.05, math.pi, 64, **options), torch.logspace(-5, -1, 32, **options)  # type: ignore[call-overload]
    for basis, own in posterior.responses(torch.cat([shift.unsqueeze(-1), root], -1)):
        for angles in grids:
            power = basis.transform(angles, own).abs().square().sum(0)
            if power[0] > share**2 * power[1:].sum():
                return False
    return True


def _on_common_basis(
    members: Sequence[CoefficientPosterior],
) -> tuple[CoefficientPosterior, list[Tensor]]:
    """The first member with the union of all bases, and each member's `[mean, root]` in them."""
    inputs = len(members[0].levels)
    keys = [[*range(inputs), *member.sources] for member in members]
    every = list(dict.fromkeys(key for own in keys for key in own))
    bases, places = [], {}
    for key in every:
        holders = [(n, own.index(key)) for n, own in enumerate(keys) if key in own]
        basis, rows = members[0].bases[0].united([members[n].bases[k] for n, k in holders])
        bases.append(basis)
        places.update({(n, key): own for (n, _), own in zip(holders, rows, strict=True)})
    ends = list(accumulate((basis.size for basis in bases), initial=1))
    tables = []
    for number, (member, own) in enumerate(zip(members, keys, strict=True)):
        index = [0] + [ends[every.index(key)] + row for key in own for row in places[number, key]]
        both = torch.cat([member.mean.unsqueeze(-1), member.root], -1)
        table = both.new_zeros(ends[-1], both.shape[1])
        tables.append(table.index_add_(0, torch.tensor(index, device=both.device), both))
    sources = tuple(key for key in every if isinstance(key, Source))
    return replace(members[0], bases=tuple(bases), sources=sources), tables
