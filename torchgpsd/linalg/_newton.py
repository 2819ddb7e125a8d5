"""A bounded Newton-type minimiser for a batch of problems, each with its own convergence."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torchgpsd.linalg._evidence import matvec

_REACH = 5.0  # times twice the promise of a step: about the most that a descent goes on to gain


@dataclass(frozen=True)
class Point:
    """An objective at `theta` (batch, size). Without a `curvature`, BFGS updates the last."""

    theta: Tensor
    cost: Tensor
    gradient: Tensor
    curvature: Tensor | None = None

    def __add__(self, other: "Point") -> "Point":
        """The sum of two objectives that have curvatures."""
        assert self.curvature is not None and other.curvature is not None
        sums = self.cost + other.cost, self.gradient + other.gradient
        return Point(self.theta, *sums, self.curvature + other.curvature)


@dataclass(frozen=True)
class Minimum:
    """The last point accepted. `next_theta` is one more step on, which was not worth evaluating."""

    theta: Tensor
    cost: Tensor
    curvature: Tensor
    converged: Tensor
    next_theta: Tensor

    def updated(self, other: "Minimum", where: Tensor) -> "Minimum":
        """With the other's results for the problems that a mask marks."""
        pairs = zip(vars(other).values(), vars(self).values(), strict=True)
        return Minimum(*(torch.where(where.view(-1, *[1] * (a.ndim - 1)), a, b) for a, b in pairs))


# Called with the parameters of the problems still running, and with their places in the batch.
Objective = Callable[[Tensor, Tensor], Point]


def minimize(
    objective: Objective,
    start: Tensor | Point,
    lower: Tensor,
    upper: Tensor,
    tolerance: float = 1e-4,
    steps: int = 100,
    damping: float = 0.25,
    ceiling: float = torch.inf,
) -> Minimum:
    """Descend from each row of `start` until a step promises less than `tolerance`.

    A start that has been evaluated already is passed as its `Point`.
    A change of one in a parameter should be a large but sensible step, as it is for a logarithm.
    A cost that is not finite marks a forbidden point. A descent is given up if it would end above
    the `ceiling`, even with a gain many times what the next step promises.
    """
    origin = start.theta if isinstance(start, Point) else start.clamp(lower, upper)
    index = torch.arange(len(origin), device=origin.device)
    lower, upper = lower.expand_as(origin), upper.expand_as(origin)
    first = start if isinstance(start, Point) else objective(origin, index)
    theta, gradient = first.theta, first.gradient.nan_to_num(0, 0, 0)
    cost = first.cost.nan_to_num(torch.inf, torch.inf, torch.inf)
    curvature = torch.ones_like(theta).diag_embed() if first.curvature is None else first.curvature
    length = torch.ones_like(cost)
    finished: list[tuple[Tensor, ...]] = []

    for remaining in range(steps, -1, -1):
        held = torch.where(gradient > 0, theta <= lower, theta >= upper)
        slope = gradient.masked_fill(held, 0)
        system = curvature.masked_fill(held.unsqueeze(-1) | held.unsqueeze(-2), 0)
        # Damping by the slope bounds steps along flat directions, and vanishes at the minimum.
        system.diagonal(0, -2, -1).add_(slope.abs().add_(1e-8), alpha=damping)
        step = torch.linalg.solve_ex(system, slope).result
        step *= (3 * length / step.abs().amax(-1).clamp_min(3)).unsqueeze(-1)
        ahead = (theta - step).clamp(lower, upper)
        promise = (slope * step).sum(-1)
        running = promise > 2 * tolerance
        if ceiling < torch.inf:
            running &= cost - promise / length * _REACH < ceiling
        # The one value that an iteration reads back from the device, and so waits for.
        count = int(running.count_nonzero()) if remaining else 0
        if count < len(theta):
            state = (index, theta, cost, curvature, ~running & cost.isfinite(), ahead)
            if not count:
                finished.append(state)
                break
            stopped, kept = running.argsort(stable=True).split([len(theta) - count, count])
            finished.append(tuple(value[stopped] for value in state))
            index, theta, cost, gradient, curvature, length, ahead = (
                value[kept] for value in (index, theta, cost, gradient, curvature, length, ahead)
            )
            lower, upper = lower[kept], upper[kept]
        trial = objective(ahead, index)
        better = (trial.cost < cost) & (trial.cost + trial.gradient.sum(-1)).isfinite()
        bent = trial.curvature
        if bent is None:
            bent = _bfgs(curvature, ahead - theta, trial.gradient - gradient)
        rows = better.unsqueeze(-1)
        theta, cost = ahead.where(rows, theta), trial.cost.where(better, cost)
        gradient = trial.gradient.where(rows, gradient)
        curvature = bent.where(rows.unsqueeze(-1), curvature)
        length = (3 * length).clamp_max_(1).where(better, length / 4)
    if len(finished) == 1:
        return Minimum(*finished[0][1:])
    places, *columns = (torch.cat(values) for values in zip(*finished, strict=True))
    return Minimum(*(column[places.argsort()] for column in columns))


def _bfgs(curvature: Tensor, step: Tensor, change: Tensor) -> Tensor:
    """The update with Powell's damping, which keeps the curvature positive."""
    pushed = matvec(curvature, step)
    expected, seen = (step * pushed).sum(-1, True), (step * change).sum(-1, True)
    share = torch.where(seen < 0.2 * expected, 0.8 * expected / (expected - seen), 1)
    change = share * change + (1 - share) * pushed
    gained = change.unsqueeze(-1) * (change / (step * change).sum(-1, True)).unsqueeze(-2)
    return curvature + gained - pushed.unsqueeze(-1) * (pushed / expected).unsqueeze(-2)
