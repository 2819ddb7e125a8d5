"""The terms of a GPSD as a picture needs them: how far each reaches, and whether it is a point."""

import copy
import math
from dataclasses import dataclass
from functools import cached_property

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from torchgpsd.kernels._density import gpsd_with_onsets
from torchgpsd.spectra import Line, Modes, Product, Spectrum, Term
from torchgpsd.spectra._domains import POSITIVE

_SHARP = 0.25  # a peak narrower than this share of its decay cannot be told from one pole
_ENDLESS = 1e-6  # the decay at which an onset is weighed, for a term that has none


@dataclass(frozen=True, eq=False)
class Footprint:
    """One term of a spectrum, sampled every `dt`, or in continuous time if that is None.

    Decays are per unit of lag. Frequencies are too, or else angles on the disc. A term with an
    onset counts as much as one without that has the same poles and the same energy.
    """

    term: Term
    dt: float | None
    low: float
    high: float

    @property
    def weight(self) -> float:
        return self.term.weight.item()

    @property
    def spectrum(self) -> Product:
        return self.term.spectrum

    @property
    def line(self) -> bool:
        return isinstance(self.spectrum.shape, Line)

    @property
    def sharp(self) -> bool:
        """Whether it is drawn as poles, and not as a density."""
        width = (self.quantile(0.75) - self.quantile(0.25)).item()
        narrow = width / 2 < _SHARP * self.low * (self.dt or 1)
        return self.line or (narrow and self.low == self.high)

    @property
    def peak(self) -> float:
        return self.fold(self.quantile(0.5)).item()

    @property
    def energy(self) -> float:
        """`∫ K(t, t) dt`, kept finite for a term that never decays."""
        modes = self.spectrum.quadrature(8, 32)
        power = modes.power * self.onset_gain(modes.decay)
        return self.weight * (power / (2 * modes.decay).clamp_min(1e-100)).sum().item()

    def onset_gain(self, decay: Tensor) -> Tensor:
        """The energy of a mode of each decay with the term's onset, over its energy without."""
        if not self.term.onsets:
            return torch.ones_like(decay)
        slowest = self.low or 1e-3 * self.high or _ENDLESS
        lags, widths = self._energy_rule(slowest)
        log_energy = widths.log() - 2 * decay.clamp_min(slowest).unsqueeze(-1) * lags
        log_window = self.term._window(lags).log()
        return ((log_energy + 2 * log_window).logsumexp(-1) - log_energy.logsumexp(-1)).exp()

    def _energy_rule(self, slowest: float) -> tuple[Tensor, Tensor]:
        """Lags until the response has died out, and their weights in a sum over all of them."""
        shifts = sum(abs(onset.shift) for onset in self.term.onsets)
        last = shifts + (20 + 4 * abs(self.term.power.item())) / slowest
        first = self.dt or 1e-6 / max(self.high, slowest)
        span = math.log10(max(last / first, 2))
        steps = torch.logspace(0, span, 2000, dtype=torch.float64, device="cpu")
        if self.dt is not None:
            steps = steps.round().unique()
        return first * steps, torch.gradient(steps)[0]

    @cached_property
    def modes(self) -> Modes:
        return self.spectrum.quadrature(1, 101)

    @property
    def frequencies(self) -> Tensor:
        """Unfolded nodes that follow the power."""
        return self.modes.frequency * (self.dt or 1)

    def quantile(self, level: float) -> Tensor:
        """The unfolded frequency below which this share of the power lies."""
        frequencies, order = self.frequencies.sort()
        power = self.modes.power[order].cumsum(0)
        return frequencies[torch.searchsorted(power, level * power[-1])]

    def fold(self, frequency: Tensor) -> Tensor:
        return frequency if self.dt is None else ((frequency + math.pi) % math.tau - math.pi).abs()

    def pole(self, decay: Tensor, frequency: Tensor | float) -> Tensor:
        """`s`, or `z`."""
        if self.dt is None:
            return 1j * frequency - decay
        return torch.exp(1j * frequency - decay * self.dt)

    def psd(self, frequency: Tensor) -> Tensor:
        decay, power = self.spectrum.envelope.nodes(self.spectrum.shape.num_decays)
        return (power * self._across(decay, frequency)).sum(0)

    def density(self, decay: Tensor, frequency: Tensor) -> Tensor:
        """The density of a band times its width, which is on the same scale as a `psd`."""
        decay = decay.clamp(self.low, self.high).unsqueeze(-1)
        height = (self.high - self.low) * self.spectrum.envelope.density(decay)
        return height * self._across(decay, frequency)

    def _across(self, decay: Tensor, frequency: Tensor) -> Tensor:
        """The weighted density of the shape at decays (a, 1) and frequencies (f,), as (a, f)."""
        shape = self.spectrum.shape
        if self.dt is None:
            across = shape.density(decay, frequency[None])
        else:
            across = shape.sampled_density(decay, frequency[None], self.dt)
        return self.weight * self.onset_gain(decay) * across


def footprints(kernel: Kernel | Spectrum, continuous: bool, dt: float) -> list[Footprint]:
    """The terms that have any power, from a float64 copy on the CPU."""
    if not isinstance(kernel, Kernel | Spectrum):
        raise TypeError(f"kernel must be a Kernel or a Spectrum, got {type(kernel).__name__}")
    if kernel.batch_shape:
        raise ValueError(
            f"kernel must be a single kernel, got batch shape {tuple(kernel.batch_shape)}; "
            "pick one, as in kernel[0]"
        )
    dt = POSITIVE.check("dt", dt).item()
    source = copy.deepcopy(kernel).to("cpu", torch.float64).requires_grad_(False)
    parts = [
        Footprint(term, None if continuous else dt, low, high)
        for term in (source if isinstance(source, Spectrum) else gpsd_with_onsets(source)).terms()
        if term.weight > 0
        for low, high in [map(float, term.spectrum.envelope.bounds)]
    ]
    if not parts:
        raise ValueError("kernel must have some power to draw, but all of its weights are 0")
    return parts


def frequency_axis(parts: list[Footprint]) -> Tensor:
    """Frequencies from 0 that cover every term and miss no peak, however narrow."""
    top = math.pi
    if parts[0].dt is None:
        top = 1.5 * max(max(part.quantile(0.9).item(), part.high) for part in parts) or 1.0
    nodes = torch.cat([part.fold(part.frequencies) for part in parts])
    even = torch.linspace(0, top, 300, dtype=nodes.dtype, device=nodes.device)
    return torch.cat([even, nodes[nodes < top]]).unique()
