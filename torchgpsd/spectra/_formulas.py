"""The formulas of the closed-form densities, as pure functions of tensors.

The modules of this package and the fast objective of `fit` both evaluate these, so a density is
defined once. Every closed-form covariance is a product of three factors:

    K(t, s) = onset(t) onset(s) · envelope(t + s) · taper(width (t - s)) cos(frequency (t - s))
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor


class Taper(NamedTuple):
    """How the correlation of two lags falls with `z`, their distance times the peak's width.

    `log_slope` is `d log value / d log z`.
    """

    value: Callable[[Tensor], Tensor]
    log_slope: Callable[[Tensor], Tensor]


def _spline_log_slope(z: Tensor) -> Tensor:
    faster = torch.exp(-2 * z.abs())
    return 3 * z.abs() * (faster - 1) / (3 - faster)


TAPERS = {
    "laplacian": Taper(lambda z: torch.exp(-z.abs()), lambda z: -z.abs()),
    "gaussian": Taper(lambda z: torch.exp(-0.5 * z * z), lambda z: -z * z),
    "cauchy": Taper(lambda z: torch.reciprocal(1 + z * z), lambda z: -2 * z * z / (1 + z * z)),
    "spline": Taper(
        lambda z: torch.exp(-z.abs()) / 2 - torch.exp(-3 * z.abs()) / 6, _spline_log_slope
    ),
}


def log_point_decay(decay: Tensor, total: Tensor) -> Tensor:
    """The log envelope of poles that share one `decay`, at `t + s = total`."""
    return -decay * total


def decay_band(breadth: Tensor, total: Tensor) -> Tensor:
    """What spreads a point decay over a band: `∫ exp(-d total) dd` from 0 to `breadth`."""
    # At t + s = 0 the ratio is 0/0. A hair away from it, expm1 gives the limit exactly.
    nonzero = torch.where(total == 0, 1e-18, total)
    return torch.expm1(-breadth * nonzero) * (-1 / nonzero)


def decay_band_log_slope(breadth: Tensor, total: Tensor) -> Tensor:
    """`d log decay_band / d log breadth`."""
    return breadth * torch.exp(-breadth * total) / decay_band(breadth, total)


def log_onset(power: Tensor, lags: Tensor) -> Tensor:
    """`log lags^power`, for positive lags: the rise of a pole repeated `power + 1` times."""
    return power * lags.log()
