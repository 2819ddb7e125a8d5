"""The posterior mean under an ECLS kernel, as its density times a transform of the data."""

import math
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import torch
from gpytorch.kernels import Kernel
from torch import Tensor
from torch.nn.functional import pad

from torchgpsd._observations.held import Readings, as_points
from torchgpsd._observations.panels import Panels, block_rows
from torchgpsd._signals import as_channels, as_pair
from torchgpsd.kernels._density import gpsd_of_modes
from torchgpsd.kernels._handling import covariance_of, working_copy
from torchgpsd.linalg._compression import LaggedColumns, lagged_root, triangular_root
from torchgpsd.linalg._evidence import solve
from torchgpsd.linalg._limits import check_size
from torchgpsd.spectra import Spectrum
from torchgpsd.spectra._domains import DECAY, POSITIVE, check_count

_RUNG_OUT = 30.0  # time constants after which the prior is 1e-13 of what it was
_WITHOUT_ONSET = "pass its base_kernel, or the spectrum inside its Onset, and shift u by any delay"


@dataclass(frozen=True, eq=False)
class FrequencyPosterior:
    """The posterior mean of `G`, where `g(t) = ½ exp(-decay t) ∫ G(ω) exp(jωt) dω`.

    It has no band: the prior makes `G` white over frequency, with infinite variance at a point.

    Attributes:
        frequency: Radians per lag, or per unit of time: (frequencies,).
        mean: Complex: (frequencies,) for vector data, and otherwise (frequencies, outputs, inputs).
        psd: The kernel's φ₁ at each frequency, with its aliases in discrete time.
        decay: The kernel's rate.
        quadrature_error: An estimate of the largest error in the `g` that `mean` gives, over
            the peak of `g`. It is 0 in discrete time, where nothing is approximated.
    """

    frequency: Tensor
    mean: Tensor
    psd: Tensor
    decay: float
    quadrature_error: float


@dataclass(frozen=True, eq=False)
class _Score:
    """`Φ' V⁻¹ y` for one output, as (lags, inputs). The kernel maps it to the mean of `g`."""

    lags: Tensor
    values: Tensor

    def mean(self, kernel: Kernel, lags: Tensor) -> Tensor:
        return kernel(lags.unsqueeze(-1), self.lags.unsqueeze(-1)) @ self.values


@torch.no_grad()
def frequency_posterior(
    kernel: Kernel,
    u: Any,
    y: Any,
    noise_variance: Any,
    frequency: Any,
    *,
    times: Any = None,
    output_times: Any = None,
    panels: int = 128,
) -> FrequencyPosterior:
    """`E[G(ω) | y] = 2 φ₁(ω) U(ω)* V⁻¹ y` for `y = g * u + white noise`, starting at rest.

    `V` is the covariance of `y`, and `U(ω) = ½ Σ_s exp((jω - decay) s) u(t - s)`, summed from
    lag 1 in discrete time and integrated from 0 in continuous time. Nothing is learned here.

    Args:
        kernel: `exp(-decay (t + s)) K₁(t - s)` with its scale: an ECLS kernel, TC, DC, SS, or a
            sum of such with one decay, and no onset or delay. It is the prior of each input's
            response.
        u, y: (samples,) or (samples, channels). NaN marks a lost output.
        noise_variance: One number, or one for each output.
        frequency: Radians per lag, or per unit of `times`.
        times: Stamps between which `u` is held. They select continuous time.
        output_times: When `y` was read, if not at `times`.
        panels: The size of the quadrature in continuous time.

    Example:
        >>> u = torch.sin(torch.arange(100.0) ** 2)
        >>> angles = torch.linspace(0, torch.pi, 64)
        >>> frequency_posterior(ECLSKernel("cauchy"), u, u.roll(1), 0.01, angles).mean.shape
        torch.Size([64])
    """
    device = as_channels(u, "u").device
    kernel = working_copy(kernel, device)
    spectrum = gpsd_of_modes(kernel, "frequency_posterior", _WITHOUT_ONSET)
    decay, frequency = _single_decay(spectrum), as_points(frequency, "frequency", device)
    noise = _noise_variances(noise_variance, as_channels(y, "y", missing=True).shape[-1])
    if times is not None:
        psd = spectrum.psd(frequency)
        experiments = Readings.read(times, u, y, output_times).outputs()
        scores, errors = zip(*(
            _continuous_score(kernel, experiment, variance, check_count("panels", panels))
            for experiment, variance in zip(experiments, noise, strict=True)
        ), strict=True)  # fmt: skip
    elif output_times is None:
        inputs, outputs = (signal.to(frequency) for signal in as_pair(u, y))
        psd, errors = spectrum.sampled_psd(frequency), (0.0,)
        scores = tuple(
            _discrete_score(kernel, decay, inputs, output, variance)
            for output, variance in zip(outputs.mT, noise, strict=True)
        )
    else:
        raise ValueError("output_times needs the stamps of u as well, got none; pass times")
    sums = [_transform(score.values, score.lags, -decay, frequency) for score in scores]
    mean = psd[:, None, None] * torch.stack(sums, 1)
    mean = mean.flatten() if np.ndim(u) == np.ndim(y) == 1 else mean
    return FrequencyPosterior(frequency, mean, psd, decay, max(errors))


def weighted_transform(g: Any, decay: float, frequency: Any) -> Tensor:
    """`G(θ) = Σ_t g[t] exp((decay - jθ) t) / π`: the shape that a well-chosen φ₁ follows.

    Args:
        g: (lags,) or (lags, responses), where `g[t]` is lag `t`. It must have died out, and
            must decay faster than `decay`, for the sum to be near its limit.
        decay: Per lag; the weight is `λ^-t` with `λ = exp(-decay)`.
        frequency: Radians per lag. The result is complex, with these along its first axis.

    Example:
        >>> weighted_transform(0.5 ** torch.arange(60.0), 0.0, [0.0]).abs() * torch.pi
        tensor([2.], dtype=torch.float64)
    """
    taps, decay = as_channels(g, "g").double(), DECAY.check("decay", decay).item()
    lags = torch.arange(len(taps), dtype=taps.dtype, device=taps.device)
    values = _transform(taps, lags, decay, as_points(frequency, "frequency", taps.device)) / math.pi
    if not values.isfinite().all():
        raise ValueError(
            f"exp({decay:g} t) g[t] overflows on {len(taps)} lags; lower decay or cut g"
        )
    return values[:, 0] if np.ndim(g) == 1 else values


def _transform(values: Tensor, lags: Tensor, growth: float, frequency: Tensor) -> Tensor:
    """`Σ values exp((growth - j frequency) lags)`, as (frequencies, columns)."""
    weighted = (values * (growth * lags).exp().unsqueeze(-1)).to(torch.complex128)
    blocks = frequency.split(block_rows(len(lags)))
    return torch.cat([(-1j * torch.outer(block, lags)).exp() @ weighted for block in blocks])


def _single_decay(spectrum: Spectrum) -> float:
    ends = torch.stack([end for term in spectrum.terms() for end in term.spectrum.envelope.bounds])
    low, high = ends.min().item(), ends.max().item()
    if not (low > 0 and math.isclose(low, high, rel_tol=1e-9)):
        raise ValueError(
            f"kernel must have one decay rate above 0, got rates from {low:.9g} to {high:.9g}; "
            "use an ECLSKernel, or a sum of them that share their decay"
        )
    return low


def _noise_variances(noise_variance: Any, outputs: int) -> list[float]:
    variances = POSITIVE.check("noise_variance", noise_variance).flatten()
    if len(variances) not in (1, outputs):
        raise ValueError(
            f"noise_variance must be one number, or one for each of the {outputs} output(s), "
            f"got {len(variances)}"
        )
    return variances.expand(outputs).tolist()


def _score(kernel: Kernel, lags: Tensor, root: Tensor, noise_variance: float) -> _Score:
    """From a triangular root of `[Φ y]`, whose columns are the lags of each input in turn."""
    inputs, white = (root.shape[-1] - 1) // len(lags), root / math.sqrt(noise_variance)
    covariance = torch.block_diag(*[covariance_of(kernel, lags)] * inputs)
    solution = solve(white[:, :-1], white[:, -1], covariance)
    if not solution.log_det.isfinite():
        raise ValueError(
            f"noise_variance must outweigh the rounding in the kernel, got {noise_variance:g}; "
            "raise it, or lower the scale of the kernel"
        )
    return _Score(lags, solution.score.view(inputs, -1).mT)


def _discrete_score(kernel: Kernel, decay: float, u: Tensor, y: Tensor, noise: float) -> _Score:
    count = min(len(u), math.ceil(_RUNG_OUT / decay))
    check_size(count * u.shape[-1], count * u.shape[-1], u.device)
    columns = [LaggedColumns(pad(signal[:-1], (count, 0)), count) for signal in u.mT]
    root = lagged_root([*columns, LaggedColumns(y.nan_to_num(), 1)], keep=~y.isnan())
    return _score(kernel, torch.arange(1, count + 1, dtype=u.dtype, device=u.device), root, noise)


def _root(experiment: Readings, panels: Panels) -> Tensor:
    """A triangular root of `[Φ y]`, gathered a block of rows at a time."""
    width = experiment.u.shape[-1] * len(panels.nodes) + 1
    check_size(width, width, experiment.y.device)
    root, height = experiment.y.new_zeros(0, width), block_rows(width)
    for times, y in zip(experiment.times.split(height), experiment.y.split(height), strict=True):
        rows = torch.column_stack([panels.convolve(experiment.held, times).flatten(1), y])
        root = triangular_root(torch.cat([root, rows]))
    return root


def _continuous_score(
    kernel: Kernel, experiment: Readings, noise: float, count: int
) -> tuple[_Score, float]:
    """The score on `count` panels, and how far its `g` is from that on half as many."""
    step, span = experiment.step / 8, 2 * experiment.duration
    coarse = Panels.adapted(
        partial(covariance_of, kernel), step, span, max(count // 2, 1), experiment.held.times
    )
    rough, fine = (
        _score(kernel, panels.nodes, _root(experiment, panels), noise)
        for panels in (coarse, coarse.halved())
    )
    mean = fine.mean(kernel, fine.lags)
    change = (mean - rough.mean(kernel, fine.lags)).abs().max()
    return fine, (change / mean.abs().max()).item() if change else 0.0
