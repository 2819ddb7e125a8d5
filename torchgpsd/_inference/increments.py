"""TC's shortcut: its taps are sums of independent increments, so their prior is diagonal.

`g[i] = Σ_{j >= i} w[j]`. With the Gram matrix of the summed columns in hand, an evaluation is
one Cholesky factor and its inverse, and the exact Hessian comes for little more.
"""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchgpsd._inference.model import Model, Parameters
from torchgpsd._inference.regression import Regression
from torchgpsd._inference.solver import OFFSET_VARIANCE, SMALLEST_NOISE, Estimate, select
from torchgpsd._terms.cluster import ClusterTerm
from torchgpsd.linalg._compression import row_products
from torchgpsd.linalg._evidence import cholesky_above_identity, profiled
from torchgpsd.linalg._newton import Point

_CANCELLED = 1e-3  # with less of the power left, it is summed from the residual itself


def is_tc(model: Model, regression: Regression) -> bool:
    """Whether the model is one TC term on each group of taps, and nothing else."""
    blocks = [block for block in regression.observation.blocks if block.taps]
    groups = sorted(group for term in model.terms for group in term.groups)
    return (
        all(isinstance(term, ClusterTerm) and term.is_tc for term in model.terms)
        and groups == sorted({block.group for block in blocks})
        and all(block.lags.weights is None for block in blocks)
    )


class IncrementSolver:
    """For a model that `is_tc`, under a fixed noise model."""

    def __init__(self, regressions: Sequence[Regression], parameters: Parameters) -> None:
        observation, matrix = regressions[0].observation, parameters.matrix
        self._blocks = [block for block in observation.blocks if block.taps]
        self._offset, self._log_det = int(observation.structure.offset), regressions[0].log_det
        columns = [each.columns for each in regressions]
        rows = max(each.shape[-1] for each in columns)
        data = torch.stack(
            [c if c.shape[-1] == rows else pad(c, (0, rows - c.shape[-1])) for c in columns]
        )
        for block in self._blocks:
            data[:, block.columns].cumsum_(1)
        self._data, products = data, row_products(data)
        self._gram, self._moment = products[:, :-1, :-1], products[:, -1, :-1]
        self._power = products[:, -1, -1]
        self._samples = matrix.new_tensor([each.samples for each in regressions])

        # An increment's log variance is linear in four terms of its group; these are the weights.
        groups = [term.groups[0] for term in parameters.like.terms]
        weights, self._taps = np.zeros((len(groups), 4, observation.width)), [1] * len(groups)
        for block in self._blocks:
            term = groups.index(block.group)
            own, self._taps[term] = weights[term, :, block.columns], block.taps
            own[0], own[1], own[1, -1], own[2], own[3] = 1, 2, 1, -1, -np.arange(block.taps)
        self._weights = matrix.new_tensor(weights)

    def _log_variances(self, theta: Tensor) -> Tensor:
        """Each group's, with the derivatives that `_terms` lists: (batch, groups, 4, width)."""
        rows = [[*map(_terms, row[::2], row[1::2], self._taps)] for row in theta.tolist()]
        return theta.new_tensor(rows).mT @ self._weights

    def _solve(self, log_variances: Tensor, index: Tensor) -> tuple[Tensor, ...]:
        scale = log_variances[:, :, 0].sum(1).clamp_min_(-200).div_(2).exp_().unsqueeze(-1)
        if self._offset:
            scale[:, 0] = OFFSET_VARIANCE**0.5
        system = (scale * scale.mT).mul_(select(self._gram, index))
        lower, log_det = cholesky_above_identity(system, in_place=True)
        moment = scale * select(self._moment, index).unsqueeze(-1)
        half = torch.linalg.solve_triangular(lower, moment, upper=False)
        weights = torch.linalg.solve_triangular(lower.mT, half, upper=True).mT
        power = select(self._power, index)
        energy = power - half.square_().sum((1, 2))
        if (energy < _CANCELLED * power).any():
            residual = pad(scale.mT * weights, (0, 1), value=-1) @ select(self._data, index)
            energy = (residual @ residual.mT + weights @ weights.mT).flatten()
        samples = select(self._samples, index)
        cost, noise = profiled(energy, log_det + self._log_det, samples, SMALLEST_NOISE)
        return lower, weights, scale, cost, noise

    def estimate(self, theta: Tensor, index: Tensor) -> Estimate:
        _, weights, scale, cost, noise = self._solve(self._log_variances(theta), index)
        mean = (scale.mT * weights)[:, 0]
        for block in self._blocks:
            mean[:, block.columns] = mean[:, block.columns].flip(-1).cumsum(-1).flip(-1)
        return Estimate(mean, cost, noise)

    def __call__(self, theta: Tensor, index: Tensor) -> Point:
        log_variances = self._log_variances(theta)
        lower, weights, _, cost, noise = self._solve(log_variances, index)
        lower.diagonal(0, -2, -1).nan_to_num_(1).clamp_min_(1e-8)  # a failure shows in the cost
        # The posterior covariance less the prior's, which is the identity here.
        change = torch.cholesky_inverse(lower.mT, upper=True, out=lower.mT).mT
        share = -change.diagonal(0, -2, -1).sub_(1)
        weights *= noise.rsqrt().view(-1, 1, 1)
        by_variance = torch.addcmul(share.unsqueeze(1), weights, weights, value=-1).div_(2)

        jacobian, second = log_variances[:, :, 1:3].flatten(1, 2), log_variances[:, :, 3]
        products, weighted = jacobian * weights, jacobian * by_variance
        energies = products.bmm(weights.mT)
        observed = products.bmm(change).bmm(products.mT).div_(-2)
        profile = energies / select(self._samples, index).view(-1, 1, 1)
        average = observed.baddbmm(profile, energies.mT, alpha=-0.5)
        hessian = weighted.baddbmm(jacobian, change.square_(), alpha=-0.5).bmm(jacobian.mT)
        hessian = hessian.add_(average).add_(observed)
        hessian.diagonal(0, -2, -1)[:, 1::2].add_((second * by_variance).sum(-1))
        # Far from the minimum the Hessian may be too flat, or indefinite.
        unsound = torch.linalg.cholesky_ex(hessian.sub(average, alpha=0.25)).info.bool()
        curvature = torch.where(unsound.view(-1, 1, 1), average, hessian)
        return Point(theta, cost, weighted.sum(-1), curvature)


def _terms(amplitude: float, log_decay: float, taps: int) -> list[tuple[float, ...]]:
    """The four terms, each with its slopes by amplitude and log decay, and the latter's own slope.

    With `λ = exp(-r)`, `r` twice the decay and `n` taps, increment `j` has the variance
    `exp(amplitude) (1 - λ)² λ^j / (1 - λ^n)`; the last has one factor `1 - λ` less.
    """
    rate = 2 * math.exp(log_decay)
    columns: list[tuple[float, ...]] = [(amplitude, 1, 0, 0)]
    for x in (rate, taps * rate):
        rest = -math.expm1(-x)
        slope = x / rest - x
        columns.append((math.log(rest), 0, slope, slope * (1 - x / rest)))
    return [*columns, (rate, 0, rate, rate)]
