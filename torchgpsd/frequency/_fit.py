"""The entry point of identification from a frequency response."""

import math
from dataclasses import replace
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor

from torchgpsd._inference.fitted import FittedModel
from torchgpsd._observations.lines import LineData
from torchgpsd._observations.statistics import Moments
from torchgpsd._progress import Progress
from torchgpsd._record import LABELS, FrequencyRecord, Record
from torchgpsd._search.space import Options, Space
from torchgpsd.fitting._options import checked_device
from torchgpsd.fitting._pipeline import announce, fit_outputs, own_autograd
from torchgpsd.fitting._signature import Signature
from torchgpsd.fitting._threads import threads_for
from torchgpsd.frequency._checks import checked
from torchgpsd.posterior import Posterior
from torchgpsd.posterior._continuous import ContinuousPosterior
from torchgpsd.posterior._findings import OutputFit

_HIGHEST_ANGLE = math.tau / 3  # radians per step of continuous time, at the highest line
_FEWEST_LAGS, _MOST_LAGS = 64, 2**13


def fit_frequency_response(
    omega: Any,
    response: Any = None,
    std: Any = None,
    dt: float | None = None,
    *,
    device: torch.device | str | None = None,
    progress: bool | None = None,
) -> Posterior | ContinuousPosterior:
    """Identify a stable system from its measured frequency response.

    The search is that of `fit`. It finds the order and each dead time, lets the outputs share
    poles, and allows for modes below and above the measured band. A delay is `exp(-j omega delay)`.

    Args:
        omega: (points,), in radians per time unit, on any grid and in any order; or a
            `FrequencyRecord` alone, which also brings names and units.
        response: Complex, (points,) or (points, outputs, inputs).
        std: The root mean square of the complex noise: one number, one for each point, or shaped
            like `response`. It is scaled up if the data scatter more. By default the noise is
            learned: additive, relative to the magnitude, or varying with frequency.
        dt: The sampling time of a discrete-time system. None is continuous time.
        device, progress: As for `fit`.

    Returns:
        A `ContinuousPosterior`, or with `dt` a `Posterior`. Its `measured` holds the data, with the
        noise that was found.

    Example:
        >>> omega = np.geomspace(0.1, 100, 60)
        >>> noise = np.random.default_rng(0).normal(0, 0.002, (60, 2)) @ [1, 1j]
        >>> posterior = fit_frequency_response(omega, 25 / (25 + 1j * omega - omega**2) + noise)
        >>> [(round(pole.frequency, 1), round(pole.damping, 2)) for pole in posterior.poles()]
        [(5.0, 0.1)]
    """
    given = _as_record(omega, response, std, dt)
    device = checked_device(device, getattr(given.response, "device", None))
    record = checked(given, device)
    step = record.dt or _HIGHEST_ANGLE / record.omega[-1].item()
    names = {key: getattr(record, key) for key in LABELS}
    u, y = record.response[:, 0], record.response[:, :, 0]
    signature = Signature.of([Record(u, y, **names)], u, y, step)
    signature = replace(signature, flat=np.ndim(given.response) == 1)
    options = Options("auto", (None,) * u.shape[1], (None,) * u.shape[1])
    with own_autograd(), threads_for(2 * u.numel(), options.lags):
        lines = [_lines(record, number, step) for number in range(y.shape[1])]
        fits = fit_outputs(lines, Space.of(options, lines[0]), signature, Progress(progress))

    def shaped(values: Tensor) -> Tensor:
        return (values.flatten() if signature.flat else values).clone()

    found = torch.stack([*map(_noise, fits)], 1)
    kind = ContinuousPosterior if record.dt is None else Posterior
    posterior: Any = signature.posterior(kind, fits, options, 1)
    record = replace(record, **{key: getattr(posterior, key) for key in LABELS})
    measured = replace(record, response=shaped(record.response), std=shaped(found))
    announce(posterior := replace(posterior, measured=measured))
    return posterior


def _noise(fit: OutputFit) -> Tensor:
    """The root mean square of the complex noise at each point, as the fit found it."""
    data = cast(LineData, cast(FittedModel, fit.factory).trained.observation.data)
    return 2**0.5 * data.noise_deviations(fit.innovation_variance)


def _as_record(omega: Any, response: Any, std: Any, dt: Any) -> FrequencyRecord:
    if isinstance(omega, FrequencyRecord) != (response is None):
        raise TypeError("pass omega and response, or a FrequencyRecord with other options by name")
    if response is not None:
        return FrequencyRecord(omega, response, std, dt)
    return replace(omega, std=omega.std if std is None else std, dt=omega.dt if dt is None else dt)


def _lines(record: FrequencyRecord, output: int, step: float) -> LineData:
    """One output's lines, as one experiment per input, in which that input alone is one."""
    angles, y = (record.omega * step).clamp_max(math.pi), record.response[:, output]
    count, lags = y.shape[1], math.tau / angles.diff().min().item()
    return LineData(
        (Moments(2, 0.0, 2.0),) * count,
        Moments(2, 0.0, 2 * y.abs().square().mean().item()),
        (int(min(max(lags, _FEWEST_LAGS), _MOST_LAGS)),),
        (0.0,) * count,
        y.device,
        angles,
        torch.eye(count, dtype=y.dtype, device=y.device).expand(len(y), -1, -1),
        y,
        torch.ones_like(y.real) if record.std is None else record.std[:, output] / 2**0.5,
        noise_is_given=record.std is not None,
        step=step if record.dt is None else None,
    )
