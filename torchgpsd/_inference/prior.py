"""The terms of a model as one Gaussian over the coefficients of an observation.

The coefficients are the offset, the taps of all blocks, four for each pole in each block, and then
the weights of the regressors that terms supply.
"""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from torchgpsd._inference.model import Parameters
from torchgpsd._inference.solver import OFFSET_VARIANCE
from torchgpsd._observations.basis import nonzero_functions
from torchgpsd._observations.observation import ModeSet, Observation
from torchgpsd._observations.structure import Block
from torchgpsd._terms.term import ColumnTerm, Covariance, ModalTerm, Poles, TapTerm
from torchgpsd.linalg._compression import gram_root
from torchgpsd.linalg._evidence import covariance_root

# The derivatives of the covariance of a pole's four coefficients, over their variance, by the log
# variance, the decay and the frequency. A move of the pole brings in the last two functions.
_SLOPES = (
    ((1, 0, 0, 0), (0, 1, 0, 0), (0, 0, 0, 0), (0, 0, 0, 0)),
    ((0, 0, -1, 0), (0, 0, 0, -1), (-1, 0, 0, 0), (0, -1, 0, 0)),
    ((0, 0, 0, -1), (0, 0, 1, 0), (0, 1, 0, 0), (-1, 0, 0, 0)),
)
_POLE_SLOPES = np.stack([_SLOPES, np.roll(_SLOPES, (2, 2), (1, 2))])  # for each `Poles.power`


class TapShare(NamedTuple):
    """The prior covariance that term `number` adds to the taps of one group's `blocks`."""

    number: int
    blocks: list[Block]
    places: Tensor  # the indices of its hyperparameters in `Model.flat`
    covariance: Covariance


class ModeShare(NamedTuple):
    """The poles that term `number` adds to one block, and the `columns` of their coefficients."""

    number: int
    block: Block
    places: list[int]
    poles: Poles
    columns: slice

    @property
    def is_tied(self) -> bool:
        """Whether the residues are fixed up to one Gaussian gain, which no transient's are."""
        return self.poles.signs is not None and self.block.is_input


class ColumnShare(NamedTuple):
    """The `columns` of a term's own regressors, and the index of its amplitude in `Model.flat`."""

    term: ColumnTerm
    amplitude: int
    columns: slice


class _RankOne(NamedTuple):
    """A covariance `root root'` on `columns`; `slopes` is the root's Jacobian by `Model.flat`."""

    columns: slice
    amplitude: int  # an index into `Model.flat`
    root: Tensor
    slopes: Tensor


class Prior:
    """The prior `covariance` (batch, size, size) at a batch of `Model.flat`; with modes, of one.

    Attributes:
        added: The modes and `ColumnTerm`s whose regressors the observation must append.
        order: The coefficient index of each column of that regression. The output's column comes
            after the taps', and has the index `size`.
    """

    def __init__(
        self, observation: Observation, parameters: Parameters, values: Tensor, slopes: bool
    ) -> None:
        self._observation, self._parameters = observation, parameters
        self._width = observation.width
        self.tap_shares: list[TapShare] = []
        self.mode_shares: list[ModeShare] = []
        self.column_shares: list[ColumnShare] = []
        diagonal = [OFFSET_VARIANCE] * observation.structure.offset
        diagonal += [0.0] * (self._width - len(diagonal))
        groups: dict[int, list[Block]] = {}
        for block in observation.blocks:
            groups.setdefault(block.group, []).append(block)
        flat = values[0].tolist()
        for number, term in enumerate(parameters.like.terms):
            for group in () if isinstance(term, ColumnTerm) else term.groups:
                blocks, places = groups[group], parameters.places(number, group)
                if isinstance(term, TapTerm):
                    index = _tensor(places, values)
                    own = term.covariance(values.index_select(1, index), blocks[0].lags, slopes)
                    self.tap_shares.append(TapShare(number, blocks, index, own))
                    continue
                assert isinstance(term, ModalTerm)
                poles = term.poles([flat[place] for place in places], blocks[0].span, slopes)
                for block in blocks:
                    begin = len(diagonal)
                    for each in poles.variances:
                        diagonal += [0, 0, each, each] if poles.power else [each, each, 0, 0]
                    columns = slice(begin, len(diagonal))
                    self.mode_shares.append(ModeShare(number, block, places, poles, columns))
        self._modal = slice(self._width, len(diagonal))
        for term, place in zip(parameters.like.terms, parameters.origins, strict=False):
            if isinstance(term, ColumnTerm):
                columns = slice(len(diagonal), len(diagonal) + len(term.sources()))
                diagonal += [math.exp(flat[place])] * len(term.sources())
                self.column_shares.append(ColumnShare(term, place, columns))
        self.covariance = values.new_zeros(len(values), len(diagonal), len(diagonal))
        if any(diagonal):
            self.covariance.diagonal(0, 1, 2).copy_(_tensor(diagonal, values))
        for _, blocks, _, own in self.tap_shares:
            for block in blocks:
                self.covariance[:, block.columns, block.columns].add_(own.matrix)
        self._tied = [self._rank_one(share) for share in self.mode_shares if share.is_tied]
        for columns, _, root, _ in self._tied:
            self.covariance[0, columns, columns] = root.outer(root)

        # A block's regressors are built in three batches: stable poles, integrators, the rest.
        alike: dict[tuple[Block, bool, bool], tuple[list[complex], list[int]]] = {}
        for _, block, _, (exponents, *_), columns in self.mode_shares:
            kind = block, all(each.real < 0 for each in exponents), any(exponents)
            together, nonzero = alike.setdefault(kind, ([], []))
            together += exponents
            nonzero += (columns.start + k for k in nonzero_functions(exponents))
        self.added: list[ModeSet | ColumnTerm] = [(key[0], own[0]) for key, own in alike.items()]
        self.added += (share.term for share in self.column_shares)
        self._nonzero = [place for _, nonzero in alike.values() for place in nonzero]
        self._nonzero += range(self._modal.stop, len(diagonal))

    def _rank_one(self, share: ModeShare) -> _RankOne:
        poles, matrix = share.poles, self._parameters.matrix
        sizes, jacobians = np.sqrt(poles.variances) * poles.signs, np.array(poles.jacobians)
        root, slopes = np.zeros(4 * len(sizes)), np.zeros((matrix.shape[1], 4 * len(sizes)))
        root[::4] = sizes
        slopes[share.places, ::4] = sizes * jacobians[:, 0].T / 2
        slopes[share.places, 2::4] = -sizes * jacobians[:, 1].T
        tensors = _tensor(root, matrix), _tensor(slopes, matrix)
        return _RankOne(share.columns, share.places[0], *tensors)

    @cached_property
    def order(self) -> Tensor:
        places = [*range(self._width), self.covariance.shape[-1], *self._nonzero]
        return _tensor(places, self.covariance)

    def root(self) -> Tensor:
        """A square root (size, columns) of the `covariance`, for a batch of one."""
        covariance, width = self.covariance[0], self._width
        scales = covariance.diagonal().sqrt()
        blocks = [covariance[b.columns, b.columns] for b in self._observation.blocks if b.taps]
        offset = torch.diag(scales[: int(self._observation.structure.offset)])
        modes = torch.diag(scales)
        for columns, _, root, _ in self._tied:
            modes[columns] = 0
            modes[columns, columns.start] = root
        modes = modes[width:, width:]
        return torch.block_diag(offset, *map(_root, blocks), modes[:, modes.any(0)])

    def derivatives(self, weights: Tensor, vector: Tensor) -> tuple[Tensor, Tensor]:
        """`trace(weights @ dK)` and `dK @ vector` for each entry of `theta`."""
        matrix, size = self._parameters.matrix, vector.shape[-1]
        traces = vector.new_zeros(len(vector), matrix.shape[1])  # these two by `Model.flat`
        products = vector.new_zeros(len(vector), matrix.shape[1], size)
        for _, blocks, places, covariance in self.tap_shares:
            own = [weights[:, b.columns, b.columns] for b in blocks]
            found = covariance.traces(sum(own[1:], own[0]))
            traces.index_add_(1, places := places[: found.shape[1]], found)
            for block in blocks:
                moved = covariance.products(vector[:, block.columns])
                products[..., block.columns].index_add_(1, places, moved)
        if self.mode_shares:
            slopes, chain = self._pole_slopes()
            modal = weights[0, self._modal, self._modal]
            modal = modal.reshape(len(slopes), 4, -1, 4).diagonal(0, 0, 2).permute(2, 0, 1)
            traces += (slopes * modal.unsqueeze(1)).sum((-2, -1)).flatten() @ chain.flatten(0, 1)
            moved = (slopes * vector[0, self._modal].view(-1, 1, 1, 4)).sum(-1)
            products[0, :, self._modal] = (chain.mT @ moved).transpose(0, 1).flatten(1)
        for columns, _, root, slopes in self._tied:
            traces += 2 * slopes @ (weights[0, columns, columns] @ root)
            part = vector[0, columns]
            products[0, :, columns] = slopes * (root @ part) + (slopes @ part).outer(root)
        for _, place, columns in self.column_shares:
            variances = self.covariance[0, columns, columns].diagonal()
            traces[0, place] = variances @ weights[0, columns, columns].diagonal()
            products[0, place, columns] = variances * vector[0, columns]
        return traces @ matrix.mT, matrix @ products

    @cached_property
    def move_mask(self) -> Tensor:
        """One at the coefficients of `t exp(exponent t)` that only linearise a pole's move."""
        mask = np.zeros(self.covariance.shape[-1])
        for _, _, _, poles, columns in self.mode_shares:
            mask[columns].reshape(-1, 4)[:, 2:] = not poles.power
        return _tensor(mask, self.covariance)

    def pole_moves(self, products: Tensor, vector: Tensor) -> Tensor:
        """The part of `products = dK @ vector` that moves poles, and not only rescales modes."""
        moves = products * self.move_mask
        for columns, amplitude, root, slopes in self._tied:
            moved = slopes * (root @ vector[0, columns])
            moved[amplitude] = 0
            moves[..., columns] = self._parameters.matrix @ moved
        return moves

    def _pole_slopes(self) -> tuple[Tensor, Tensor]:
        """`dK` (poles, 3, 4, 4) by log variance, decay and frequency, and their Jacobian."""
        matrix, poles = self._parameters.matrix, [share.poles for share in self.mode_shares]
        variances, powers = zip(*((v, p.power) for p in poles for v in p.variances), strict=True)
        slopes = _POLE_SLOPES[list(powers)] * np.reshape(variances, (-1, 1, 1, 1))
        chain, row = np.zeros((len(slopes), 3, matrix.shape[1])), 0
        for share in self.mode_shares:
            rows = slice(row, row := row + len(share.poles.exponents))
            chain[rows, :, share.places] = 0 if share.is_tied else share.poles.jacobians
        return _tensor(slopes, matrix), _tensor(chain, matrix)


def _root(covariance: Tensor) -> Tensor:
    root = gram_root(covariance).mT
    return root if math.isfinite(root.sum()) else covariance_root(covariance)


def _tensor(values: ArrayLike, like: Tensor) -> Tensor:
    """A tensor on the device of `like`, through NumPy, which reads lists several times faster."""
    return torch.from_numpy(np.asarray(values)).to(like.device)
