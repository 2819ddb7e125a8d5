"""Steps in the level of the output, which no input explains."""

import math
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchgpsd._hyperparameters import Range
from torchgpsd._terms.term import AMPLITUDE, ColumnTerm, Context, Group, Source, Term

_LARGE = math.log(1e4)  # a jump is expected to be about 100 deviations of the noise


@dataclass(frozen=True, kw_only=True)
class JumpTerm(ColumnTerm):
    """The level moves at one `sample` of one `experiment`, and stays there."""

    experiment: int
    sample: int
    groups: tuple[int, ...] = (Group.OWN,)
    amplitudes: tuple[float, ...] = (_LARGE,)

    @property
    def kind(self) -> Hashable:
        return "jump", self.experiment, self.sample

    @property
    def amplitude_range(self) -> Range:
        return AMPLITUDE._replace(mean=_LARGE, std=1.0)

    def describe(self) -> str:
        return "jump"

    def log_odds(self, context: Context) -> float:
        """It could have been at any sample."""
        return -math.log(sum(context.lengths))

    def columns(self, inputs: Sequence[Tensor]) -> Tensor:
        steps = [u.new_zeros(1, u.shape[1]) for u in inputs]
        steps[self.experiment][0, self.sample :] = 1
        return torch.cat(steps, 1)

    def sources(self) -> list[tuple[Source, int]]:
        return [(Source("drift", self.experiment), self.sample)]


@dataclass(frozen=True, kw_only=True)
class LevelsTerm(ColumnTerm):
    """Each of some `experiments` has its own level about the offset, as on different days."""

    experiments: int
    groups: tuple[int, ...] = (Group.OWN,)
    amplitudes: tuple[float, ...] = (_LARGE / 2,)

    @property
    def kind(self) -> Hashable:
        return "levels"

    def describe(self) -> str:
        return "a level for each experiment"

    def log_odds(self, context: Context) -> float:
        return -context.settings.disturbance_odds

    def neighbours(self, context: Context) -> Iterator[tuple[Term, ...]]:
        yield ()

    def columns(self, inputs: Sequence[Tensor]) -> Tensor:
        return torch.block_diag(*(u.new_ones(1, u.shape[1]) for u in inputs))

    def sources(self) -> list[tuple[Source, int]]:
        return [(Source("drift", number), 0) for number in range(self.experiments)]
