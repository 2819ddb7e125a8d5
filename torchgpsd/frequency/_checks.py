"""A measured frequency response, checked and put in one form."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchgpsd._record import FrequencyRecord
from torchgpsd._signals import as_tensor
from torchgpsd.fitting._options import checked_dt

_FEWEST_POINTS = 3


def checked(record: FrequencyRecord, device: torch.device) -> FrequencyRecord:
    """The record as tensors: `omega` strictly increasing, the rest (points, outputs, inputs)."""
    dt = None if record.dt is None else checked_dt(record.dt)
    omega = _frequencies(as_tensor(record.omega, "omega").detach().to(device, torch.float64), dt)
    response = _response(record.response, omega)
    std = None if record.std is None else _deviations(record.std, response)
    if response.ndim == 1:
        response, std = response[:, None, None], std if std is None else std[:, None, None]
    for output in (~response.any(0).any(-1)).nonzero()[:, 0].tolist():
        raise ValueError(f"the response of output {output} is zero throughout; leave it out")

    omega, order = omega.sort(stable=True)
    again = omega.diff() == 0
    if (clash := again & response[order].diff(dim=0).flatten(1).any(1)).any():
        first, second = order[int(clash.byte().argmax()) :][:2].tolist()
        raise ValueError(
            f"the frequency {omega[1:][clash][0].item():g} is repeated with other values, at "
            f"points {first} and {second}; average the repeats, or keep one"
        )
    kept = torch.cat([again.new_ones(1), ~again])
    if (count := int(kept.sum())) < _FEWEST_POINTS:
        raise ValueError(f"a fit needs at least {_FEWEST_POINTS} frequencies, got {count}")
    response, std = response[order[kept]], std if std is None else std[order[kept]]
    return replace(record, omega=omega[kept], response=response, std=std, dt=dt)


def _frequencies(omega: Tensor, dt: float | None) -> Tensor:
    if omega.ndim != 1:
        raise ValueError(f"omega must have shape (points,), got {tuple(omega.shape)}")
    _refuse(~omega.isfinite(), omega, "omega", "leave that point out")
    _refuse(omega < 0, omega, "omega", "pass only the frequencies that are not negative")
    if dt is not None:
        advice = (
            f"that is above the Nyquist frequency of {math.pi / dt:g} for dt={dt:g}. Give omega in "
            "radians per time unit, or dt=None for continuous time"
        )
        _refuse(omega * dt > math.pi * (1 + 1e-6), omega, "omega", advice)
    return omega


def _response(values: Any, omega: Tensor) -> Tensor:
    if not isinstance(values, Tensor):
        values = np.ma.filled(values, np.nan) if np.ma.isMaskedArray(values) else np.array(values)
        if values.dtype.kind not in "iufc":
            raise TypeError(f"response must be an array of complex numbers, got {values.dtype}")
        values = torch.from_numpy(values.astype(complex if values.dtype.kind == "c" else float))
    if values.ndim not in (1, 3) or len(values) != len(omega) or not values.numel():
        raise ValueError(
            f"response must have shape (points,) or (points, outputs, inputs), and omega has "
            f"{len(omega)} points, but got shape {tuple(values.shape)}"
        )
    if not values.is_complex():
        raise TypeError(
            "response must be complex, but its values are real; from magnitude and phase, "
            "pass magnitude * exp(1j * phase), with the phase in radians"
        )
    response = values.detach().resolve_conj().to(omega.device, torch.complex128, copy=True)
    _refuse(~response.isfinite(), response, "response", "leave that point out")
    if not (size := response.abs().max().item()) < 1e100 or 0 < size < 1e-100:
        raise ValueError(f"a response of size {size:.0e} is beyond float64 here; change its unit")
    return response


def _deviations(values: Any, response: Tensor) -> Tensor:
    std = as_tensor(values, "std").detach().to(response.device, torch.float64)
    if std.shape not in ((), response.shape[:1], response.shape):
        raise ValueError(
            "std must be one number, one for each point, or shaped like the response, "
            f"{tuple(response.shape)}, but got shape {tuple(std.shape)}"
        )
    std = std.reshape(*std.shape, *[1] * (response.ndim - std.ndim)).expand(response.shape)
    advice = "it must be positive and finite, or None to learn the noise"
    _refuse(~(std.isfinite() & (std > 0)), std, "std", advice)
    return std


def _refuse(bad: Tensor, values: Tensor, name: str, advice: str) -> None:
    if bad.any():
        value = values[bad][0]
        is_negative = not value.is_complex() and value < 0
        text = "NaN" if value.isnan() else f"{'negative, ' * bool(is_negative)}{value.item():g}"
        raise ValueError(f"{name} at point {bad.nonzero()[0, 0].item()} is {text}; {advice}")
