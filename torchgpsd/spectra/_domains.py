"""The values each kind of argument may take, and the raw scale on which it is learned."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from numbers import Integral, Real
from typing import Any

import torch
from gpytorch.constraints import GreaterThan, Interval, Positive
from torch import Tensor


@dataclass(frozen=True)
class Domain:
    """The range of a parameter: in words, as a test, and as its default constraint."""

    need: str
    contains: Callable[[Tensor], Tensor | bool]
    constraint: Callable[[], Interval]
    event_dims: int = 0

    def check(self, name: str, value: Any) -> Tensor:
        """Return `value` as a float64 tensor on the CPU, or say what is wrong with it."""
        if isinstance(value, Tensor):
            value = value.detach()
        try:
            tensor = torch.as_tensor(value, dtype=torch.float64, device="cpu")
        except (TypeError, ValueError) as error:
            raise TypeError(f"{name} must be {self.need}, but got {value!r}.") from error
        valid = tensor.ndim >= self.event_dims and tensor.isfinite() & self.contains(tensor)
        if valid is False or not valid.all():
            raise ValueError(f"{name} must be {self.need}, but got {tensor.tolist()}.")
        return tensor


def check_count(name: str, count: Any) -> int:
    """Return a number of nodes or draws as an int."""
    if isinstance(count, bool) or not isinstance(count, Integral):
        raise TypeError(f"{name} must be an integer, but got {count!r}.")
    if int(count) < 1:
        raise ValueError(f"{name} must be at least 1, but got {count}.")
    return int(count)


def check_real(name: str, value: Any) -> float:
    """Return a fixed setting as a float."""
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{name} must be one number, but got {value!r}.")
    if not math.isfinite(value):
        raise ValueError(f"{name} must be finite, but got {value}.")
    return float(value)


def _band_from_raw(raw: Tensor) -> Tensor:
    return raw.exp().cumsum(-1)


def _band_to_raw(band: Tensor) -> Tensor:
    return band.diff(prepend=torch.zeros_like(band[..., :1])).log()


def _is_band(band: Tensor) -> Tensor | bool:
    return band.shape[-1] == 2 and (band[..., :1] >= 0) & (band[..., :1] < band[..., 1:])


_logarithmic = partial(Positive, torch.exp, torch.log)

POSITIVE = Domain("a finite number above 0", lambda x: x > 0, _logarithmic)
DECAY = Domain(
    "a finite rate of 0 or more (a pole of radius r has decay -log r)",
    lambda x: x >= 0,
    _logarithmic,
)
# Learning the logarithms of the lower end and of the width keeps the ends in order.
BAND = Domain(
    "a pair (low, high) of finite decay rates with 0 <= low < high",
    _is_band,
    partial(Positive, _band_from_raw, _band_to_raw),
    event_dims=1,
)
# Kernels are even in a frequency, so the raw value may cross zero and needs no barrier.
FREQUENCY = Domain(
    "a finite angular frequency of 0 or more (densities are even, so drop the sign)",
    lambda x: x >= 0,
    partial(Positive, torch.abs, torch.abs),
)
WEIGHTS = Domain(
    "a sequence of finite numbers of 0 or more", lambda x: x >= 0, _logarithmic, event_dims=1
)
RADIUS = Domain(
    "the radius of a stable pole, at least 0 and below 1",
    lambda x: (x >= 0) & (x < 1),
    partial(Interval, 0.0, 1.0),
)
EXPONENT = Domain(
    "a finite exponent above -1", lambda x: x > -1, partial(GreaterThan, -1.0, torch.exp, torch.log)
)
