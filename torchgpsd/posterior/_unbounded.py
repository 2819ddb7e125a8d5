"""Saying plainly what has no bound, for plants that integrate or are unstable."""

import math
import warnings
from collections.abc import Sequence

import torch
from torch import Tensor

from torchgpsd._observations.basis import OVERFLOW, Basis
from torchgpsd.errors import StabilityWarning
from torchgpsd.posterior._findings import OutputFit


def mean_responses(fit: OutputFit) -> list[tuple[Basis, Tensor]]:
    """Each input's mean response, on just the functions that it uses."""
    blocks = fit.coefficients.responses(fit.coefficients.mean.unsqueeze(-1))
    return [basis.trimmed(mean) for basis, mean in blocks]


def _exponents(fits: Sequence[OutputFit]) -> list[list[list[complex]]]:
    """For each output and input."""
    return [[b.exponents.tolist() for b in f.coefficients.bases[: len(f.delays)]] for f in fits]


def is_unstable(fit: OutputFit) -> bool:
    return any(exponent.real > 0 for own in _exponents([fit])[0] for exponent in own)


def overflows(fits: Sequence[OutputFit], lags: Tensor) -> Tensor:
    """Where an unstable response is too large for float64: (lags, outputs, inputs)."""
    rates = [[max((0.0, *(z.real for z in own))) for own in row] for row in _exponents(fits)]
    return (
        lags[:, None, None] * torch.tensor(rates, dtype=torch.float64, device=lags.device)
        > OVERFLOW
    )


def infinite(values: Tensor, where: Tensor) -> Tensor:
    return torch.where(where, torch.full_like(values, math.inf).copysign(values), values)


def warn_of_growth(fits: Sequence[OutputFit], names: Sequence[str]) -> None:
    for name, fit in zip(names, fits, strict=True):
        if is_unstable(fit):
            warnings.warn(
                f"the plant of {name} is unstable, so without its controller the simulation grows "
                "without bound; use initial='fitted' for a record from the loop, or close the "
                "loop around to_control()",
                StabilityWarning,
                stacklevel=3,
            )


def at_zero_frequency(
    fits: Sequence[OutputFit], angles: Tensor, parts: tuple[Tensor, ...]
) -> tuple[Tensor, ...]:
    """A frequency response's mean and two deviations, infinite where an integrator makes it so."""
    integrates = [[0 in own for own in row] for row in _exponents(fits)]
    where = (angles == 0)[:, None, None] & torch.tensor(integrates, device=angles.device)
    if not where.any():
        return parts
    message = "the plant integrates, so its gain, the response at zero frequency, is infinite"
    warnings.warn(message, StabilityWarning, stacklevel=3)
    mean, radial, tangential = parts
    return (
        mean.masked_fill(where, math.inf),
        radial.masked_fill(where, 0),
        tangential.masked_fill(where, math.inf),
    )
