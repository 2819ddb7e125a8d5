"""One output as a linear regression on the responses at the nodes of some panels."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from torchgpsd.continuous._panels import Covariance, Panels
from torchgpsd.continuous._signals import HeldInput, Output
from torchgpsd.linalg._compression import triangular_root
from torchgpsd.linalg._limits import check_size

_BLOCK_ELEMENTS = 2**20
_REACH = 8  # record lengths to which a response is followed, should it last that long


def block_rows(columns: int) -> int:
    """How many rows of this width to hold at once."""
    return max(_BLOCK_ELEMENTS // columns, 2 * columns)


@dataclass(frozen=True, eq=False)
class Experiment:
    """`y(t) = offset + Σ_i (g_i * u_i)(t) + transient(t) + drift(t) + noise`, for one output.

    The drift is a random walk: a sum of `ramps` of independent heights, one after another.
    """

    held: HeldInput
    output: Output
    offset: bool = False
    transient: bool = False
    ramps: int = 0

    @property
    def blocks(self) -> int:
        """The number of unknown functions: one for each input, then the transient."""
        return self.held.levels.shape[-1] + self.transient

    @cached_property
    def step(self) -> float:
        """The usual interval of the faster clock."""
        gaps = (times.unique_consecutive().diff() for times in (self.held.times, self.output.times))
        return min(gap.median().item() for gap in gaps if len(gap))

    @cached_property
    def duration(self) -> float:
        """The longest lag that the record shows."""
        return (self.output.times[-1] - self.held.times[0]).item()

    @cached_property
    def start(self) -> float:
        """The time from which a transient runs."""
        return min(self.held.times[0].item(), self.output.times[0].item())

    def graded(self, count: int) -> Panels:
        return Panels.graded(self.step, self.duration, count, self.held.times)

    def adapted(self, covariance: Covariance, count: int) -> Panels:
        return Panels.adapted(covariance, self.step, _REACH * self.duration, count, self.held.times)

    def width(self, panels: Panels) -> int:
        return self.offset + self.blocks * len(panels.nodes) + self.ramps + 1

    def rows(self, panels: Panels) -> Iterator[Tensor]:
        """The rows `[1, blocks, ramps, y]`, a block at a time; the 1 is there for an offset."""
        height = block_rows(self.width(panels))
        ramps = torch.arange(self.ramps, device=panels.edges.device)
        first, last = self.output.times[[0, -1]]
        pieces = self.output.times.split(height), self.output.values.unsqueeze(-1).split(height)
        for times, values in zip(*pieces, strict=True):
            offset = [torch.ones_like(values)] if self.offset else []
            transient = [panels.at(times - self.start)] if self.transient else []
            forced = panels.convolve(self.held, times).flatten(1)
            drift = (self.ramps * (times[:, None] - first) / (last - first) - ramps).clamp(0, 1)
            yield torch.cat([*offset, forced, *transient, drift, values], 1)

    def compress(self, panels: Panels) -> "Regression":
        width = self.width(panels)
        check_size(width, width, self.held.times.device)
        root = self.held.times.new_zeros(0, width)
        for block in self.rows(panels):
            root = triangular_root(torch.cat([root, block]))
        return Regression(self, panels, root)


@dataclass(frozen=True, eq=False)
class Regression:
    """The triangular `root` of an experiment's rows, whose size does not grow with the record.

    An offset has a flat prior. It takes up the first row, and leaves the others to the responses.
    """

    experiment: Experiment
    panels: Panels
    root: Tensor

    @property
    def rows(self) -> Tensor:
        first = int(self.experiment.offset)
        return self.root[first:, first:-1]

    @property
    def target(self) -> Tensor:
        return self.root[int(self.experiment.offset) :, -1]

    @property
    def samples(self) -> int:
        return len(self.experiment.output.times) - self.experiment.offset

    @cached_property
    def grams(self) -> Tensor:
        """The Gram matrix of each block's columns: (blocks, nodes, nodes)."""
        columns = self.by_block(self.rows.mT)
        return columns @ columns.mT

    def by_block(self, values: Tensor) -> Tensor:
        """From (unknowns, ...) to (blocks, nodes, ...), without the ramps."""
        return values[: len(values) - self.experiment.ramps].unflatten(
            0, (-1, len(self.panels.nodes))
        )

    @cached_property
    def drift_covariance(self) -> Tensor:
        """The covariance of the ramps that adds a variance of one to the output."""
        ramps = self.rows[:, self.rows.shape[1] - self.experiment.ramps :]
        return (self.samples / ramps.square().sum()).expand(self.experiment.ramps).diag()
