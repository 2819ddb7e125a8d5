"""Shapes with one peak, mirrored about zero frequency. Each is named after its kernel."""

import math
from abc import abstractmethod
from typing import Any

import torch
from torch import Tensor

from torchgpsd.spectra._domains import FREQUENCY, POSITIVE
from torchgpsd.spectra._envelopes import Envelope
from torchgpsd.spectra._formulas import TAPERS
from torchgpsd.spectra._parameters import Learnable, Value, spread
from torchgpsd.spectra._shapes import ClosedShape


class Peak(ClosedShape):
    """A standard bump p, stretched to a width w and moved to ±ω₀.

        φ₁(ω) = (p((ω - ω₀) / w) + p((ω + ω₀) / w)) / w,    K₁(τ) = taper(w τ) cos(ω₀ τ)

    Args:
        bandwidth: The paper's β, which sets w.
        frequency: ω₀, in radians per unit of lag. None keeps the peak at zero, with no parameter.
        relative: Multiply w by the decay, so that modes that die sooner are spread wider.
    """

    bandwidth = Learnable(POSITIVE)
    frequency = Learnable(FREQUENCY)

    def __init__(
        self,
        bandwidth: Value = 0.1,
        frequency: Value | None = None,
        *,
        relative: bool = False,
        **options: Any,
    ) -> None:
        centre = {} if frequency is None else {"frequency": frequency}
        super().__init__({"bandwidth": bandwidth, **centre}, **options)
        self.centred = frequency is None
        self.relative = relative

    @abstractmethod
    def _bump(self, z: Tensor) -> Tensor:
        """p(z)."""

    @abstractmethod
    def _taper(self, z: Tensor) -> Tensor:
        """The Fourier transform of p."""

    @abstractmethod
    def _wrapped(self, angle: Tensor, width: Tensor) -> Tensor:
        """Σ_k p((angle - 2πk) / width) / width, for angles in [0, π]."""

    @abstractmethod
    def _quantile(self, level: Tensor) -> Tensor:
        """The quantile function of p."""

    def _width(self) -> Tensor:
        return spread(self.bandwidth)

    def _width_at(self, decay: Tensor) -> Tensor:
        if not self.relative:
            return self._width()
        return (self._width() * decay).clamp_min(torch.finfo(decay.dtype).tiny)

    def _centre(self) -> Tensor | float:
        return 0.0 if self.centred else spread(self.frequency)

    def formula(self, envelope: Envelope, total: Tensor, gap: Tensor) -> Tensor:
        if self.relative:
            values = self._relative_formula(envelope, total, self._width() * gap)
        else:
            values = envelope.transform(total) * self._taper(self._width() * gap)
        return values if self.centred else values * torch.cos(self._centre() * gap)

    def _relative_formula(self, envelope: Envelope, total: Tensor, z: Tensor) -> Tensor:
        """∫ φ₂(d) exp(-d total) taper(d z) dd."""
        decays, powers = (x.split(1, -2) for x in envelope.nodes(self.num_decays))
        terms = (
            power * torch.exp(-decay * total) * self._taper(decay * z)
            for decay, power in zip(decays, powers, strict=True)
        )
        return sum(terms, start=torch.zeros_like(total))

    def density(self, decay: Tensor, frequency: Tensor) -> Tensor:
        width, centre = self._width_at(decay), self._centre()
        below, above = (frequency + centre) / width, (frequency - centre) / width
        return (self._bump(below) + self._bump(above)) / width

    def sampled_density(self, decay: Tensor, angle: Tensor, dt: float) -> Tensor:
        width, centre = self._width_at(decay) * dt, self._centre() * dt
        below, above = _fold(angle + centre), _fold(angle - centre)
        return self._wrapped(below, width) + self._wrapped(above, width)

    def place(self, decay: Tensor, level: Tensor) -> tuple[Tensor, Tensor]:
        if self.centred:  # both halves of the bump give the same modes, so one will do
            level = 0.5 + level.clamp_max(1 - 2 * torch.finfo(level.dtype).eps) / 2
        z = self._quantile(level)
        return (self._centre() + self._width_at(decay) * z).abs(), self._power(z)

    def _power(self, z: Tensor) -> Tensor:
        return torch.ones_like(z)


class Laplacian(Peak):
    """K₁(τ) = exp(-β |τ|) cos(ω₀ τ): a Lorentzian density of half-width β = `bandwidth`.

    With `relative=True` the half-width is β times the decay. `frequency=None` fixes ω₀ at zero.

    Example:
        >>> tuned_correlated = PointDecay(0.1) * Laplacian(1.0, relative=True)
    """

    def _bump(self, z: Tensor) -> Tensor:
        return 1 / (math.pi * (1 + z**2))

    def _taper(self, z: Tensor) -> Tensor:
        return TAPERS["laplacian"].value(z)

    def _wrapped(self, angle: Tensor, width: Tensor) -> Tensor:
        # The Poisson kernel, arranged so that nothing cancels when the peak is narrow.
        distance = torch.expm1(-width) ** 2 + 4 * torch.exp(-width) * torch.sin(angle / 2) ** 2
        return -torch.expm1(-2 * width) / (math.tau * distance)

    def _quantile(self, level: Tensor) -> Tensor:
        return torch.tan(math.pi * (level - 0.5))

    def _relative_formula(self, envelope: Envelope, total: Tensor, z: Tensor) -> Tensor:
        return envelope.transform(total + z.abs())


class Spline(Laplacian):
    """K₁(τ) = (exp(-β |τ|) / 2 - exp(-3β |τ|) / 6) cos(ω₀ τ), whose density falls as ω⁻⁴.

    It is a difference of two `Laplacian` shapes, and takes the same arguments.

    Example:
        >>> stable_spline = PointDecay(0.1) * Spline(1 / 3, relative=True)
    """

    def _bump(self, z: Tensor) -> Tensor:
        return super()._bump(z) * 4 / (9 + z**2)

    def _taper(self, z: Tensor) -> Tensor:
        return TAPERS["spline"].value(z)

    def _wrapped(self, angle: Tensor, width: Tensor) -> Tensor:
        narrow, wide = super()._wrapped(angle, width), super()._wrapped(angle, 3 * width)
        return (narrow / 2 - wide / 6).clamp_min(0)

    def _power(self, z: Tensor) -> Tensor:
        # The modes lie at the Lorentzian's quantiles: reweight them, and keep K₁(0) = 1/3.
        ratio = 1 / (9 + z**2)
        return ratio / (3 * ratio.mean(-1, keepdim=True))

    def _relative_formula(self, envelope: Envelope, total: Tensor, z: Tensor) -> Tensor:
        laplacian = super()._relative_formula
        return laplacian(envelope, total, z) / 2 - laplacian(envelope, total, 3 * z) / 6


class Cauchy(Peak):
    """K₁(τ) = cos(ω₀ τ) / (1 + β² τ²): a two-sided exponential density of width β = `bandwidth`.

    With `relative=True` the width is β times the decay. `frequency=None` fixes ω₀ at zero.

    Example:
        >>> spectrum = PointDecay(0.1) * Cauchy(0.1, frequency=1.9)
    """

    def _bump(self, z: Tensor) -> Tensor:
        return torch.exp(-z.abs()) / 2

    def _taper(self, z: Tensor) -> Tensor:
        return TAPERS["cauchy"].value(z)

    def _wrapped(self, angle: Tensor, width: Tensor) -> Tensor:
        nearest = self._bump(angle / width) + self._bump((math.tau - angle) / width)
        return nearest / (-width * torch.expm1(-math.tau / width))

    def _quantile(self, level: Tensor) -> Tensor:
        return torch.sign(0.5 - level) * torch.log(2 * torch.minimum(level, 1 - level))


class Gaussian(Peak):
    """K₁(τ) = exp(-β τ² / 2) cos(ω₀ τ): a normal density of *variance* β = `bandwidth`.

    With `relative=True` the variance is β times the squared decay. `frequency=None` fixes ω₀ at
    zero.

    Example:
        >>> spectrum = PointDecay(0.1) * Gaussian(0.1, frequency=1.9)
    """

    def _width(self) -> Tensor:
        variance = super()._width()
        return variance.clamp_min(torch.finfo(variance.dtype).tiny).sqrt()

    def _bump(self, z: Tensor) -> Tensor:
        return self._taper(z) / math.sqrt(math.tau)

    def _taper(self, z: Tensor) -> Tensor:
        return TAPERS["gaussian"].value(z)

    def _wrapped(self, angle: Tensor, width: Tensor) -> Tensor:
        # Nine terms reach rounding error: images for a narrow peak, harmonics for a wide one.
        images = sum(self._bump((angle - math.tau * k) / width) for k in range(-4, 5))
        harmonics = sum(self._taper(k * width) * torch.cos(k * angle) for k in range(-4, 5))
        return torch.where(width < 2.5, images / width, harmonics / math.tau)

    def _quantile(self, level: Tensor) -> Tensor:
        return torch.special.ndtri(level)


def _fold(angle: Tensor) -> Tensor:
    """The distance to the nearest multiple of 2π."""
    return (angle - math.tau * torch.round(angle / math.tau)).abs()
