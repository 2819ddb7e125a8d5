"""A prior made of scaled kernels, and its hyperparameters by marginal likelihood."""

import copy
import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from gpytorch.kernels import Kernel
from torch import Tensor
from torch.nn.utils import parameters_to_vector

from torchgpsd.continuous._regression import Regression
from torchgpsd.kernels._handling import covariance_of, log_prior
from torchgpsd.linalg._evidence import dense_terms, profiled
from torchgpsd.linalg._newton import Point, minimize

_POWER_LIMITS = (-25.0, 20.0)  # above them, rounding in the kernel would outweigh the noise
_RANGE = 10.0  # how far one training may move a raw parameter, which is mostly a logarithm
_TOLERANCE = 5e-3  # nats
_STEPS = 150
_NUDGE = 1e-3  # for the curvature, by differences of the gradient
_NOISELESS = 1e-6  # a share of the output's variance, below which residuals are not noise


@dataclass(frozen=True, eq=False)
class Prior:
    """Each block of a regression draws from its own weighted sum of the same `kernels`.

    `powers` (blocks, kernels) holds the logarithm of the variance that each term adds to the
    output, over that of the noise. Unlike a weight, it has no units and needs no change when the
    shape of its kernel does. `drift` is the same for the drift.
    """

    kernels: tuple[Kernel, ...]
    powers: Tensor
    drift: Tensor

    def copy(self) -> "Prior":
        return Prior(
            copy.deepcopy(self.kernels), self.powers.detach().clone(), self.drift.detach().clone()
        )

    def terms(self, lags: Tensor) -> Tensor:
        return torch.stack([covariance_of(kernel, lags) for kernel in self.kernels])

    def weigh(self, regression: Regression) -> tuple[Tensor, Tensor]:
        """The weights (blocks, kernels), and each block's covariance, over the noise variance."""
        terms = self.terms(regression.panels.nodes)
        unit_powers = regression.grams.flatten(1) @ terms.flatten(1).mT / regression.samples
        weights = self.powers.exp() / unit_powers
        return weights, torch.tensordot(weights, terms, 1)

    def covariance(self, regression: Regression) -> Tensor:
        """That of all the unknowns, over the noise variance."""
        return torch.block_diag(
            *self.weigh(regression)[1], self.drift.exp() * regression.drift_covariance
        )

    def evidence(self, regression: Regression) -> tuple[Tensor, Tensor]:
        """The log evidence at the best noise variance, and that variance."""
        covariance = self.covariance(regression)
        energy, log_det = dense_terms(regression.rows, regression.target, covariance)
        cost, noise = profiled(energy, log_det, regression.samples)
        return -cost, noise


@dataclass(frozen=True, eq=False)
class Trained:
    """A prior at its optimum on a regression."""

    regression: Regression
    prior: Prior
    log_evidence: float
    noise_variance: float
    hyperparameters: int
    converged: bool

    @property
    def merit(self) -> float:
        """The log evidence, less about what integrating over the hyperparameters would take."""
        return self.log_evidence - 2 * self.hyperparameters

    @property
    def noiseless(self) -> bool:
        variance = self.regression.experiment.output.values.var().item()
        return self.noise_variance < _NOISELESS * variance

    def covariance(self, lags: Tensor) -> Tensor:
        """The sum of the kernels, weighted so that each input counts by its effect."""
        weights = self.prior.weigh(self.regression)[0]
        strengths = self.regression.grams.sum((-2, -1))
        return torch.tensordot(strengths @ weights, self.prior.terms(lags), 1)


class _Coordinates:
    """A prior's hyperparameters as a vector, in which 1 is a large but sensible step."""

    def __init__(self, regression: Regression, prior: Prior) -> None:
        self._regression = regression
        self._prior = prior.copy()
        self._leaves = [self._prior.powers.requires_grad_(), self._prior.drift.requires_grad_()]
        units = [torch.ones_like(leaf) for leaf in self._leaves]
        for kernel in self._prior.kernels:
            for name, parameter in kernel.named_parameters():
                if parameter.requires_grad:
                    unit = _rate(kernel, regression) if name.endswith("frequency") else 1.0
                    self._leaves.append(parameter)
                    units.append(torch.full_like(parameter, unit))
        self._units = parameters_to_vector(units)
        self.start = parameters_to_vector(self._leaves) / self._units
        self.lower, self.upper = self.start - _RANGE, self.start + _RANGE
        powers = slice(prior.powers.numel() + 1)
        self.lower[powers], self.upper[powers] = _POWER_LIMITS

    def prior(self, theta: Tensor) -> Prior:
        self._assign(theta)
        return self._prior.copy()

    def point(self, theta: Tensor, _: Tensor | None = None) -> Point:
        """The cost at `theta`, a batch of one: less the log of evidence times kernels' priors."""
        self._assign(theta)
        with torch.enable_grad():
            log_evidence = self._prior.evidence(self._regression)[0]
            cost = -log_evidence - sum(map(log_prior, self._prior.kernels))
            slopes = torch.autograd.grad(cost, self._leaves, materialize_grads=True)
        return Point(theta, cost.detach()[None], (parameters_to_vector(slopes) * self._units)[None])

    def _assign(self, theta: Tensor) -> None:
        pieces = (theta.flatten() * self._units).split([leaf.numel() for leaf in self._leaves])
        for leaf, piece in zip(self._leaves, pieces, strict=True):
            leaf.data.copy_(piece.view_as(leaf))


def train(regression: Regression, starts: Sequence[Prior]) -> Trained:
    """Maximise the evidence, times any priors on the kernels, from the best of the `starts`."""
    start = max(starts, key=lambda each: each.evidence(regression)[0].nan_to_num(-math.inf).item())
    space = _Coordinates(regression, start)
    found = minimize(space.point, space.start[None], space.lower, space.upper, _TOLERANCE, _STEPS)
    if not found.cost.isfinite():
        raise ValueError(
            "kernel gives no finite evidence on this record; its parameters must be in the units "
            f"of times, where samples are {regression.experiment.step:.3g} apart"
        )
    prior = space.prior(found.theta)
    log_evidence, noise = (value.item() for value in prior.evidence(regression))
    return Trained(regression, prior, log_evidence, noise, len(space.start), bool(found.converged))


def plausible_changes(trained: Trained) -> list[tuple[Prior, Prior]]:
    """Priors a standard deviation to either side of the optimum, on each axis of Laplace's fit."""
    space = _Coordinates(trained.regression, trained.prior)
    nudges = _NUDGE * torch.ones_like(space.start).diag()
    slopes = torch.cat([space.point(space.start + nudge).gradient for nudge in nudges])
    hessian = ((slopes - space.point(space.start).gradient) / _NUDGE).nan_to_num(0, 0, 0)
    curvatures, axes = torch.linalg.eigh((hessian + hessian.mT) / 2)
    steps = (axes * curvatures.clamp_min(1).rsqrt()).mT  # where the evidence is flat, step by 1
    return [(space.prior(space.start + step), space.prior(space.start - step)) for step in steps]


def _rate(kernel: Kernel, regression: Regression) -> float:
    """One over the length of the kernel's draws: a large but sensible step in a frequency."""
    sizes = regression.panels.sizes(lambda lags: covariance_of(kernel, lags))
    return (sizes.sum() / (sizes @ regression.panels.edges[1:])).item()
