"""The prior over impulse responses: its draws, and its density on second-order systems."""

from numbers import Integral
from typing import Any

import numpy as np
import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from torchgpsd._observations.held import as_points
from torchgpsd.kernels import FilteredKernel
from torchgpsd.kernels._handling import covariance_of, working_copy
from torchgpsd.linalg._evidence import covariance_root
from torchgpsd.spectra._domains import POSITIVE, check_count

_VANISHED = 1e-250  # a variance so near underflow that dividing by it is not safe
_POLES_AT_ONCE = 2048


@torch.no_grad()
def sample_prior(kernel: Kernel, lags: Any, count: int = 1, seed: int = 0) -> Tensor:
    """Draw `count` impulse responses `g ~ N(0, K)`, as (count, lags) in float64.

    Args:
        kernel: Any kernel over lags.
        lags: A number `n` for lags `0..n-1`, or an array of them, whole or not.
        count: How many responses.
        seed: The same seed gives the same draws. The global generator is left alone.

    Example:
        >>> sample_prior(ECLSKernel("gaussian"), 50, count=3).shape
        torch.Size([3, 50])
    """
    kernel, count = working_copy(kernel), check_count("count", count)
    if not isinstance(seed, Integral):
        raise TypeError(f"seed must be an integer, got {seed!r}")
    if np.ndim(lags) == 0:
        lags = np.arange(check_count("lags, unless it is an array,", lags))
    covariance = covariance_of(kernel, as_points(lags, "lags", kernel.device))
    if not covariance.isfinite().all():
        raise ValueError("kernel is not finite on these lags; most kernels need lags of 0 or more")
    root = covariance_root(covariance)
    generator = torch.Generator("cpu").manual_seed(int(seed))
    white = torch.randn(count, len(root), generator=generator, dtype=root.dtype, device="cpu")
    return white.to(root.device) @ root.mT


@torch.no_grad()
def pole_log_density(kernel: Kernel, poles: Any, lags: int = 400, jitter: float = 1e-12) -> Tensor:
    """`-g' K⁻¹ g / 2` for the response `g` of `z² / ((z - p)(z - p̄))`, at each pole `p`.

    This is the log density of the prior over second-order systems, up to a constant. `g` starts
    at the first lag from 1 on that the kernel allows. A pole that decays more slowly than the
    kernel does has no density: its value falls without bound as `lags` grows.

    Args:
        kernel: Any kernel over whole lags. Its scale sets how sharp the density is.
        poles: Complex numbers inside the unit circle, of any shape. The result has that shape.
        lags: Where `g` and `K` are cut off. A `FilteredKernel` whose resonator outlasts its base
            allows 512, or as many as the resonator takes to ring down to 1e-20.
        jitter: The share of each tap's variance that is added to it as independent noise.

    Example:
        >>> near, far = pole_log_density(ECLSKernel("cauchy"), [-0.27 + 0.8j, 0.6 + 0.6j])
        >>> bool(near > far)
        True
    """
    kernel, jitter = working_copy(kernel), POSITIVE.check("jitter", jitter).item()
    grid = as_points(np.arange(1, check_count("lags", lags) + 1), "lags", kernel.device)
    poles = torch.as_tensor(poles, dtype=torch.complex128, device=grid.device)
    if not (stable := poles.abs() < 1).all():
        raise ValueError(
            f"poles must lie inside the unit circle, got {poles[~stable][0].item():.4g}; "
            "a continuous-time pole s maps to exp(s dt)"
        )
    for part in kernel.modules():
        if isinstance(part, FilteredKernel):
            _check_memory(part, grid, jitter)
    covariance = covariance_of(kernel, grid)
    if not covariance.isfinite().all():
        raise ValueError(f"kernel is not finite on lags 1 to {lags}; check its parameters")
    kept = (covariance.diagonal() > _VANISHED).nonzero()[:, 0]
    if not len(kept):
        raise ValueError(f"kernel has no variance on lags 1 to {lags}; raise lags or its scale")
    # With the decay divided out, what is left to factor is a matrix of correlations.
    deviation = covariance.diagonal()[kept].sqrt().unsqueeze(-1)
    correlation = covariance[kept][:, kept] / deviation / deviation.mT
    correlation.diagonal().add_(jitter)
    lower, failed = torch.linalg.cholesky_ex(correlation)
    if failed:
        raise ValueError(
            f"jitter must outweigh the rounding in this kernel, got {jitter}; raise it"
        )

    def energy(some: Tensor) -> Tensor:
        scaled = _second_order_responses(some, kept - kept[0]) / deviation
        return torch.linalg.solve_triangular(lower, scaled, upper=False).square().sum(0)

    return -torch.cat([*map(energy, poles.flatten().split(_POLES_AT_ONCE))]).view(poles.shape) / 2


def _check_memory(kernel: FilteredKernel, lags: Tensor, jitter: float) -> None:
    """The filter drops terms that have rung down, which is harmless until the decay is divided out.

    If the base has fallen further still by then, those terms were most of the late taps.
    """
    memory = kernel._memory()
    variance = kernel.base_kernel.forward(lags[:, None], lags[:, None], diag=True)
    dropped = kernel.radius ** (2 * memory) * variance[:-memory]
    if (dropped > jitter * variance[memory:].clamp_min(_VANISHED)).any():
        raise ValueError(
            f"lags must be at most {memory} for this FilteredKernel, got {len(lags)}: beyond that "
            "it drops the ringing of its first taps, which outlasts its base kernel; lower lags"
        )


def _second_order_responses(poles: Tensor, steps: Tensor) -> Tensor:
    """`r^k sin((k + 1) θ) / sin θ` as (steps, poles), by a recursion that has no 0/0."""
    twice_real, squared = 2 * poles.real, poles.abs().square()
    taps = [torch.ones_like(squared), twice_real]
    for _ in range(int(steps[-1]) - 1):
        taps.append(twice_real * taps[-1] - squared * taps[-2])
    return torch.stack(taps)[steps]
