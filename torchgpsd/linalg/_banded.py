"""Banded systems, which torch lacks. LAPACK factors them on the host."""

import math
from functools import cached_property

import numpy as np
import torch
from scipy.linalg import lapack
from torch import Tensor
from torch.nn.functional import pad

_BLOCK = 32
_MANY = 40  # right-hand sides, from which products of blocks beat LAPACK's substitution


def substitute(bands: np.ndarray, vectors: Tensor, transposed: bool = False) -> Tensor:
    """Solve for `vectors` (k, n) with the lower triangular `A[t + lag, t] = bands[lag, t]`."""
    found = _substitute_arrays(bands, vectors.cpu().numpy(), transposed)
    return torch.as_tensor(found, device=vectors.device)


def _substitute_arrays(bands: np.ndarray, vectors: np.ndarray, transposed: bool) -> np.ndarray:
    return lapack.dtbtrs(bands, vectors.T, uplo="L", trans="NT"[transposed])[0].T


class BandedCholesky:
    """The factor of the symmetric matrix with `A[t + lag, t] = bands[lag, t]`.

    `log_det` is infinite if that is not positive definite.
    """

    def __init__(self, bands: np.ndarray) -> None:
        self._lower, failed = lapack.dpbtrf(bands, lower=1)
        self.log_det = math.inf if failed else 2 * float(np.log(self._lower[0]).sum())

    @property
    def diagonal(self) -> np.ndarray:
        return self._lower[0]

    def solve(self, vectors: Tensor) -> Tensor:
        """`A⁻¹` times each of `vectors` (k, n)."""
        return self.substitute(self.substitute(vectors), transposed=True)

    def substitute_arrays(self, vectors: np.ndarray, transposed: bool = False) -> np.ndarray:
        """Like `substitute`, but always by LAPACK, which is the faster on very long vectors."""
        return _substitute_arrays(self._lower, vectors, transposed)

    def substitute(self, vectors: Tensor, transposed: bool = False) -> Tensor:
        """The inverse of the lower factor, or of its transpose, times each of `vectors` (k, n)."""
        reach, (count, size) = len(self._lower) - 1, vectors.shape
        if count < _MANY or reach > _BLOCK:
            return substitute(self._lower, vectors, transposed)
        # Each block is solved alone, and then corrected for its neighbour's nearest unknowns.
        inverses, below = (each.to(vectors.device) for each in self._blocks)
        blocks = pad(vectors, (0, -size % _BLOCK)).view(count, -1, _BLOCK).transpose(0, 1)
        blocks = blocks @ (inverses if transposed else inverses.mT)
        if transposed:
            edge, known, corrected = slice(reach), slice(1, None), slice(-1)
            links = -below[:-1] @ inverses[:-1]
        else:
            edge, known, corrected = slice(-reach, None), slice(-1), slice(1, None)
            links = -(inverses[1:, :, :reach] @ below[:-1, :, -reach:]).mT
        edges = blocks[..., edge].clone(memory_format=torch.contiguous_format)
        steps = [*zip(edges[corrected], edges[known], links[..., edge].contiguous(), strict=True)]
        for own, neighbour, link in reversed(steps) if transposed else steps:
            own.addmm_(neighbour, link)
        blocks[corrected].baddbmm_(edges[known], links)
        return blocks.transpose(0, 1).flatten(1)[:, :size].contiguous()

    @cached_property
    def _blocks(self) -> tuple[Tensor, Tensor]:
        """The inverses of the factor's diagonal blocks, and the few rows below each."""
        reach, size = len(self._lower) - 1, self._lower.shape[1]
        bands = np.zeros((reach + 1, size + -size % _BLOCK))
        bands[0] = 1
        for lag, band in enumerate(self._lower[:size]):
            bands[lag, : size - lag] = band[: size - lag]
        dense, within = (
            np.zeros((bands.shape[1] // _BLOCK, _BLOCK + reach, _BLOCK)),
            np.arange(_BLOCK),
        )
        for lag, band in enumerate(bands):
            dense[:, within + lag, within] = band.reshape(-1, _BLOCK)
        own, below = torch.from_numpy(dense).split([_BLOCK, reach], 1)
        unit = torch.eye(_BLOCK, dtype=own.dtype, device=own.device)
        return torch.linalg.solve_triangular(own, unit, upper=False), below
