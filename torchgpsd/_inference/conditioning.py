"""The posterior over the coefficients of a trained model."""

from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import cast

import torch
from torch import Tensor

from torchgpsd._inference.belief import CoefficientPosterior, Source
from torchgpsd._inference.dense import DenseSolver
from torchgpsd._inference.matrix_free import MatrixFreeSolver, suits
from torchgpsd._inference.prior import ModeShare, Prior
from torchgpsd._inference.training import Trained
from torchgpsd._observations.basis import Basis
from torchgpsd._observations.observation import Observation
from torchgpsd._observations.sampled import Sampled
from torchgpsd._observations.structure import FINAL, JUMP, LOAD, TRANSIENT, Block
from torchgpsd.linalg._evidence import condition


class Conditioned:
    """A trained model, solved at its optimum. Coefficients are in the observation's units.

    Attributes:
        mean: The posterior mean of the coefficients.
        noise_variance: That of the noise's innovations.
    """

    def __init__(self, trained: Trained) -> None:
        self.trained, self.model, self.observation = trained, trained.model, trained.observation
        solver = DenseSolver([trained.regression], trained.parameters)
        index = trained.theta.new_zeros(1, dtype=torch.long)
        self.factored = solver.factor(trained.theta, index, slopes=True)
        self.prior, self.rows = self.factored.prior, self.factored.rows[0]
        self.mean, self.noise_variance = self.factored.mean[0], self.factored.noise_variance.item()

    @cached_property
    def prior_root(self) -> Tensor:
        """Of the prior covariance over the noise variance."""
        return self.prior.root()

    @cached_property
    def root(self) -> Tensor:
        """Of the coefficients' covariance, with the hyperparameters held at their optimum."""
        root = condition(self.rows, self.factored.target[0], self.prior_root)[1]
        return root * self.noise_variance**0.5

    @cached_property
    def products(self) -> Tensor:
        """`dK K⁻¹ mean` for each hyperparameter: (hyperparameters, coefficients)."""
        solution = self.factored.solution
        return self.prior.derivatives(solution.information, solution.score)[1][0]

    def hyperparameter_root(self, inflation: Sequence[float]) -> Tensor:
        """Of the covariance that the mean inherits from the hyperparameters, to first order.

        `inflation` multiplies the variance that comes from each term.
        """
        parameters, root = self.trained.parameters, self.root / self.noise_variance**0.5
        # The sensitivity of the mean. Through the root, this does not cancel at low noise.
        slopes = self.products.mT
        slopes = slopes - root @ ((self.rows @ root).mT @ (self.rows @ slopes))
        if count := parameters.noise_entries:
            slopes[:, -count:] = -root @ (
                root.mT @ self.factored.noise_slopes(root @ root.mT).cross
            )
        slopes = slopes * slopes.new_tensor([(*inflation, 1)[n] for n in parameters.owners]).sqrt()
        return slopes @ self.trained.hyperparameter_root

    @cached_property
    def shares(self) -> Tensor:
        """Each term's part of the mean, in the inputs and the load: (terms, size)."""
        found = self.mean.new_zeros(len(self.model.terms), len(self.mean))
        for number, (block, *_), _, covariance in self.prior.tap_shares:
            if block.group >= 0:
                score = self.factored.solution.score[0, block.columns]
                found[number, block.columns] = covariance.matrix[0] @ score
        for number, block, _, _, columns in self.prior.mode_shares:
            if block.group >= 0 or block.group == LOAD:
                found[number, columns] = self.mean[columns]
        return found

    def significances(self) -> list[float]:
        """The energy of each term's part of the whitened output, over the noise variance."""
        rows = self.rows[int(self.observation.structure.offset) :]
        return ((self.shares @ rows.mT).square().sum(-1) / self.noise_variance).tolist()

    def chi_squares(self) -> dict[int, float]:
        """For each modal term, how plainly it is not zero, where the others could stand in."""
        columns: dict[int, list[int]] = {}
        for share in self.prior.mode_shares:
            if share.block.group >= 0:
                own = range(share.columns.start, share.columns.stop)
                columns.setdefault(share.number, []).extend(own)
        return {n: _chi_square(self.root[own], self.mean[own]) for n, own in columns.items()}

    def response(self, block: Block, coefficients: Tensor) -> Tensor:
        """A block's response (lags, k) from its first lag on, for coefficients (size, k)."""
        basis, own = _on_basis(self.observation, self.prior.mode_shares, [block], coefficients)
        end = max(basis.end(block.first + block.span, 10), block.first + 1)
        return basis.at(torch.arange(block.first, end, device=own.device), own)

    def mean_responses(self) -> list[Tensor]:
        """That to each input, over the deviation of the noise's innovations."""
        mean = self.mean[:, None] / self.noise_variance**0.5
        return [self.response(block, mean)[:, 0] for block in self.observation.inputs]

    def unexplained(self) -> float:
        """The variance of the simulation error. A compressed part has it in its first lag."""
        parts = [each if each.ndim == 1 else each[0] for each in self.residuals()]
        samples, drifts = self.observation.samples, self.model.noise.drifts
        mean = sum(each.sum().item() for each in parts) / samples if drifts else 0.0
        return max(sum(each.square().sum().item() for each in parts) / samples - mean**2, 0.0)

    def energies(self) -> list[float]:
        """The sum of squares of each term's part of the impulse responses."""
        responses = [self.response(block, self.shares.mT) for block in self.observation.inputs]
        return torch.cat(responses).square().sum(0).tolist()

    def residuals(self) -> list[Tensor]:
        """For each part of the data, the output less the mean, not whitened."""
        weights = -self.factored.column_weights(self.mean, -1.0)
        parts = self.factored.regression.parts(self.prior.modes)
        return [part.combined(weights, whitened=False) for part in parts]

    def posterior(self, root: Tensor | None = None) -> CoefficientPosterior:
        """In the user's units; with this `root`, or else with no uncertainty."""
        table = self.mean.unsqueeze(-1) if root is None else torch.column_stack([self.mean, root])
        if self.model.noise.drifts and self.observation.structure.offset:
            # A wandering level has no mean, so the offset is its average over the record.
            parts = self.factored.regression.parts(self.prior.modes)
            sums = torch.stack([part.whole().signals.sum(-1) for part in parts])
            means = sums.sum(0) / self.observation.samples
            table = table.clone()
            table[0] -= self.factored.column_weights(table.mT) @ means
            table[0, 0] += means[self.observation.width]
        return in_user_units(self.observation, self.prior.mode_shares, table[:, 0], table[:, 1:])


class Iterated:
    """What `Conditioned` is for the dense solver: a trained model, solved at its optimum."""

    def __init__(self, trained: Trained) -> None:
        self.trained, self.model, self.observation = trained, trained.model, trained.observation
        self.solver = MatrixFreeSolver([trained.regression], trained.parameters)
        self.solved = self.solver.solve(trained.theta)
        self.mean = trained.theta.new_tensor(self.solved.h[0] * self.solved.prior.deviations)
        self.noise_variance = self.solved.noise_variance.item()

    def response(self, block: Block, coefficients: Tensor) -> Tensor:
        return coefficients[block.columns]

    def residuals(self) -> list[Tensor]:
        return [
            -each[0] for each in cast(Sampled, self.observation).tap_outputs(self.mean[None], True)
        ]


def solved(trained: Trained) -> Conditioned | Iterated:
    """By the solver that trained it."""
    return (Iterated if suits(trained.regression, trained.model) else Conditioned)(trained)


def _chi_square(root: Tensor, mean: Tensor) -> float:
    """The squared distance of a `mean` from zero, under a covariance that may be singular."""
    left, sizes, _ = torch.linalg.svd(root, full_matrices=False)
    return ((mean @ left) / sizes)[sizes > 1e-9 * sizes[0]].square().sum().item()


def tap_root(trained: Trained, noise_variance: float) -> Tensor:
    """`Conditioned.root` for a model without modes, and none of the rest of its work."""
    values, columns = trained.parameters.values(trained.theta), trained.regression.columns
    prior = Prior(trained.observation, trained.parameters, values, slopes=False)
    return condition(columns[:-1].mT, columns[-1], prior.root())[1] * noise_variance**0.5


def _on_basis(
    observation: Observation, shares: Sequence[ModeShare], blocks: Sequence[Block], table: Tensor
) -> tuple[Basis, Tensor]:
    """The basis and the coefficients of the sum of some blocks' responses."""
    found = []
    for block in blocks:
        own = [share for share in shares if share.block is block]
        exponents = [exponent for share in own for exponent in share.poles.exponents]
        weights = torch.cat([table[:0], *(table[share.columns] for share in own)])
        found.append(observation.basis(block, exponents, table[block.columns], weights))
    if len(found) == 1:
        return found[0]
    basis, places = found[0][0].united([each for each, _ in found])
    total = table.new_zeros(basis.size, table.shape[1])
    for rows, (_, coefficients) in zip(places, found, strict=True):
        total[rows] += coefficients
    return basis, total


def in_user_units(
    observation: Observation,
    shares: Sequence[ModeShare],
    mean: Tensor,
    root: Tensor | Callable[[], Tensor],
) -> CoefficientPosterior:
    """The posterior for an observation's coefficients; a `root` that is a function stays one."""
    integrates = any(s.block.group >= 0 and not any(s.poles.exponents) for s in shares)
    kinds = {TRANSIENT: "transient", FINAL: "final", JUMP: "drift"}
    kinds[LOAD] = "load" if integrates else "drift"
    sources: dict[Source, list[Block]] = {}
    for block in observation.blocks[len(observation.inputs) :]:
        if block.taps or any(share.block is block for share in shares):
            source = Source(kinds[block.group], block.experiment)  # type: ignore[arg-type]
            sources.setdefault(source, []).append(block)
    members = [*([block] for block in observation.inputs), *sources.values()]
    convert = partial(_converted, observation, shares, members)
    bases, mean = convert(mean.unsqueeze(-1))
    mean[0] += observation.units.centre
    factor = convert(root)[1] if isinstance(root, Tensor) else partial(_later, convert, root)
    return CoefficientPosterior(bases, observation.units.levels, mean[:, 0], factor, tuple(sources))


def _converted(
    observation: Observation,
    shares: Sequence[ModeShare],
    members: Sequence[Sequence[Block]],
    table: Tensor,
) -> tuple[tuple[Basis, ...], Tensor]:
    found, units = (
        [_on_basis(observation, shares, each, table) for each in members],
        observation.units,
    )
    offset = table[:1] * (units.output if observation.structure.offset else 0.0)
    own = (each * units.tap(b[0].group) for (_, each), b in zip(found, members, strict=True))
    return tuple(basis for basis, _ in found), torch.cat([offset, *own])


def _later(convert: Callable, root: Callable[[], Tensor]) -> Tensor:
    return convert(root())[1]
