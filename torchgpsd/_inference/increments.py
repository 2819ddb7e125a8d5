"""TC's shortcut: its taps are sums of independent increments, so their prior is diagonal.

`g[i] = Σ_{j >= i} w[j]`. With the Gram matrix of the summed columns in hand, an evaluation is
one Cholesky factor and its inverse, and the exact Hessian comes for little more.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchgpsd._inference.model import Model, Parameters
from torchgpsd._inference.regression import Regression
from torchgpsd._inference.solver import OFFSET_VARIANCE, SMALLEST_NOISE, Estimate, select
from torchgpsd._terms.cluster import ClusterTerm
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
        data = matrix.new_empty(len(columns), len(columns[0]), max(c.shape[-1] for c in columns))
        for own, each in zip(data, columns, strict=True):
            own[:, : each.shape[-1]], own[:, each.shape[-1] :] = each, 0
        for block in self._blocks:
            data[:, block.columns].cumsum_(1)
        self._data, products = data, data @ data.mT
        self._gram, self._moment = products[:, :-1, :-1], products[:, -1, :-1]
        self._power = products[:, -1, -1]
        self._samples = matrix.new_tensor([each.samples for each in regressions])

        # An increment's log variance is linear in four terms of its group; these are the weights.
        groups = [term.groups[0] for term in parameters.like.terms]
        self._weights = matrix.new_zeros(len(groups), 4, observation.width)
        spans = [[1.0, 1.0] for _ in groups]
        for block in self._blocks:
            term = groups.index(block.group)
            own, spans[term][1] = self._weights[term, :, block.columns], block.taps
            own[0], own[1], own[1, -1], own[2] = 1, 2, 1, -1
            own[3] = torch.arange(0, -block.taps, -1, device=matrix.device)
        self._spans = 2 * matrix.new_tensor(spans)

    def _terms(self, theta: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The log variances, and for derivatives `x = (r, n r)` and `1 - exp(-x)`.

        With `λ = exp(-r)`, `r` twice the decay and `n` taps, increment `j` has the variance
        `exp(amplitude) (1 - λ)² λ^j / (1 - λ^n)`; the last has one factor `1 - λ` less.
        """
        pairs = theta.unflatten(-1, (-1, 2))
        rates = pairs[..., 1:].exp() * self._spans
        rest = -torch.expm1(-rates)
        terms = torch.cat([pairs[..., :1], rest.log(), rates[..., :1]], -1)
        log_variances = (terms.flatten(1) @ self._weights.flatten(0, 1)).clamp_min_(-200)
        if self._offset:
            log_variances[:, 0] = math.log(OFFSET_VARIANCE)
        return log_variances, rates, rest

    def _solve(self, log_variances: Tensor, index: Tensor) -> tuple[Tensor, ...]:
        scale = (log_variances / 2).exp().unsqueeze(-1)
        lower, log_det = cholesky_above_identity((select(self._gram, index) * scale).mul_(scale.mT))
        moment = scale * select(self._moment, index).unsqueeze(-1)
        half = torch.linalg.solve_triangular(lower, moment, upper=False)
        weights = torch.linalg.solve_triangular(lower.mT, half, upper=True).mT
        increments = scale.mT * weights
        energy = select(self._power, index) - (half.mT @ half).flatten()
        if (energy < _CANCELLED * select(self._power, index)).any():
            residual = pad(increments, (0, 1), value=-1) @ select(self._data, index)
            energy = (residual @ residual.mT + weights @ weights.mT).flatten()
        samples = select(self._samples, index)
        cost, noise = profiled(energy, log_det + self._log_det, samples, SMALLEST_NOISE)
        return lower, weights, increments, cost, noise

    def estimate(self, theta: Tensor, index: Tensor) -> Estimate:
        _, _, increments, cost, noise = self._solve(self._terms(theta)[0], index)
        mean = increments[:, 0]
        for block in self._blocks:
            mean[:, block.columns] = mean[:, block.columns].flip(-1).cumsum(-1).flip(-1)
        return Estimate(mean, cost, noise)

    def __call__(self, theta: Tensor, index: Tensor) -> Point:
        log_variances, rates, rest = self._terms(theta)
        lower, weights, _, cost, noise = self._solve(log_variances, index)
        lower.diagonal(0, -2, -1).nan_to_num_(1).clamp_min_(1e-8)  # a failure shows in the cost
        resolved = torch.cholesky_inverse(lower).neg_()
        share = resolved.diagonal(0, -2, -1).add_(1)
        weights = weights * noise.rsqrt()[:, None, None]
        by_variance = (share.unsqueeze(1) - weights.square()) / 2

        # The first and second derivatives of the log variances by each group's log decay.
        ratio = rates / rest
        slope = ratio - rates
        terms = torch.cat([slope, rates[..., :1], slope * (1 - ratio), rates[..., :1]], -1)
        by_decay, second = (terms.unflatten(-1, (2, 3)) @ self._weights[:, 1:]).unbind(2)
        jacobian = torch.stack([self._weights[:, 0].expand_as(by_decay), by_decay], 2).flatten(1, 2)

        products, weighted = jacobian * weights, jacobian * by_variance
        energies = products @ weights.mT
        observed = products @ resolved @ products.mT
        profile = energies * energies.mT / select(self._samples, index)[:, None, None]
        average = (observed - profile) / 2
        hessian = torch.baddbmm(weighted, jacobian, resolved.square_(), alpha=-0.5) @ jacobian.mT
        hessian = hessian.add_(average).add_(observed, alpha=0.5)
        hessian.diagonal(0, -2, -1)[:, 1::2].add_((second * by_variance).sum(-1))
        # Far from the minimum the Hessian may be too flat, or indefinite.
        unsound = torch.linalg.cholesky_ex(hessian.sub(average, alpha=0.25)).info.bool()
        curvature = torch.where(unsound[:, None, None], average, hessian)
        return Point(theta, cost, weighted.sum(-1), curvature)
