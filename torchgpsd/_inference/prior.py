"""The terms of a model as one Gaussian over the coefficients of an observation.

The coefficients are the offset, the taps of all blocks, and then four for each pole in each block.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchgpsd._inference.model import Parameters
from torchgpsd._inference.solver import JUMP_VARIANCE, OFFSET_VARIANCE
from torchgpsd._observations.basis import nonzero_functions
from torchgpsd._observations.observation import Observation
from torchgpsd._observations.structure import JUMP, Block
from torchgpsd._terms.term import Covariance, ModalTerm, Poles, TapTerm
from torchgpsd.linalg._evidence import matvec

# The derivatives of the covariance of a pole's four coefficients, over their variance, by the log
# variance, the decay and the frequency. A move of the pole brings in the last two functions.
_POLE_SLOPES = (
    ((1, 0, 0, 0), (0, 1, 0, 0), (0, 0, 0, 0), (0, 0, 0, 0)),
    ((0, 0, -1, 0), (0, 0, 0, -1), (-1, 0, 0, 0), (0, -1, 0, 0)),
    ((0, 0, 0, -1), (0, 0, 1, 0), (0, 1, 0, 0), (-1, 0, 0, 0)),
)


class TapShare(NamedTuple):
    """What term `number` gives to the taps of the `blocks` of one group."""

    number: int
    blocks: list[Block]
    places: list[int]  # of its values in `Model.flat`
    covariance: Covariance


class ModeShare(NamedTuple):
    """The poles that term `number` gives to one block, and the coefficients of their functions."""

    number: int
    block: Block
    places: list[int]
    poles: Poles
    columns: slice


class Prior:
    """The `covariance` (batch, size, size) for a batch of `Model.flat`. With modes, a batch of one.

    Attributes:
        modes: The blocks and exponents to ask the observation for.
        nonzero: The coefficients whose columns do not vanish, in the order of those columns.
    """

    def __init__(
        self, observation: Observation, parameters: Parameters, values: Tensor, slopes: bool
    ) -> None:
        self._parameters, self._width = parameters, observation.width
        self.tap_shares: list[TapShare] = []
        self.mode_shares: list[ModeShare] = []
        self.nonzero, size, flat = list(range(self._width)), self._width, None
        for number, term in enumerate(parameters.like.terms):
            for group in term.groups:
                blocks = [block for block in observation.blocks if block.group == group]
                places = parameters.places(number, group)
                if isinstance(term, TapTerm):
                    own = term.covariance(values[:, places], blocks[0].lags, slopes)
                    self.tap_shares.append(TapShare(number, blocks, places, own))
                    continue
                assert isinstance(term, ModalTerm)
                flat = flat or values[0].tolist()
                poles = term.poles([flat[place] for place in places], blocks[0].span, slopes)
                for block in blocks:
                    self.nonzero += (size + k for k in nonzero_functions(poles.exponents))
                    columns = slice(size, size := size + 4 * len(poles.exponents))
                    self.mode_shares.append(ModeShare(number, block, places, poles, columns))
        self.modes = [(share.block, share.poles.exponents) for share in self.mode_shares]

        diagonal = [OFFSET_VARIANCE] * observation.structure.offset
        for block in observation.blocks:
            diagonal += [JUMP_VARIANCE * (block.group == JUMP)] * block.taps
        for _, _, _, poles, _ in self.mode_shares:
            for variance in poles.variances:
                diagonal += (
                    [0, 0, variance, variance] if poles.power else [variance, variance, 0, 0]
                )
        self.covariance = values.new_tensor(diagonal).expand(len(values), -1).diag_embed()
        for share in self.tap_shares:
            for block in share.blocks:
                self.covariance[:, block.columns, block.columns] += share.covariance.matrix

    def derivatives(self, weights: Tensor, vector: Tensor) -> tuple[Tensor, Tensor]:
        """`trace(weights @ dK)` and `dK @ vector` for each entry of `theta`."""
        matrix, size = self._parameters.matrix, vector.shape[-1]
        traces = vector.new_zeros(len(vector), len(matrix))
        products = vector.new_zeros(len(vector), len(matrix), size)
        for _, blocks, places, covariance in self.tap_shares:
            chain, own = matrix[:, places], [weights[:, b.columns, b.columns] for b in blocks]
            traces += covariance.traces(sum(own[1:], own[0])) @ chain.mT
            for block in blocks:
                products[..., block.columns] += chain @ covariance.products(
                    vector[:, block.columns]
                )
        if self.mode_shares:
            slopes, chain = self._pole_slopes(matrix)
            modal = weights[0, self._width :, self._width :]
            modal = modal.reshape(len(slopes), 4, -1, 4).diagonal(0, 0, 2).permute(2, 0, 1)
            traces += (slopes * modal.unsqueeze(1)).sum((-2, -1)).flatten() @ chain.flatten(0, 1)
            moved = matvec(slopes, vector[0, self._width :].view(-1, 1, 4))
            products[0, :, self._width :] = (chain.mT @ moved).transpose(0, 1).flatten(1)
        return traces, products

    def pole_moves(self, products: Tensor) -> Tensor:
        """The part of `dK @ vector` that moves poles, and does not only rescale modes."""
        moves = torch.zeros_like(products)
        for share in self.mode_shares:
            if not share.poles.power:
                own = products[..., share.columns].unflatten(-1, (-1, 4))
                moves[..., share.columns].unflatten(-1, (-1, 4))[..., 2:] = own[..., 2:]
        return moves

    def _pole_slopes(self, matrix: Tensor) -> tuple[Tensor, Tensor]:
        """For all poles, `dK` (poles, 3, 4, 4), and the slopes (poles, 3, theta) of those three."""
        count = (self.covariance.shape[-1] - self._width) // 4
        slopes, chain, row = np.zeros((count, 3, 4, 4)), np.zeros((count, 3, matrix.shape[1])), 0
        for _, _, places, poles, _ in self.mode_shares:
            rows = slice(row, row := row + len(poles.exponents))
            own = np.roll(_POLE_SLOPES, (2, 2), (1, 2)) if poles.power else _POLE_SLOPES
            slopes[rows] = np.multiply.outer(poles.variances, own)
            chain[rows, :, places] = poles.jacobians
        return matrix.new_tensor(slopes), matrix.new_tensor(chain) @ matrix.mT
