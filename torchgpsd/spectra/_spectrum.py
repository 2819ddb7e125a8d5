"""A whole GPSD: a weighted sum of products of an envelope and a shape."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor, nn

from torchgpsd.spectra._domains import POSITIVE, WEIGHTS, check_count
from torchgpsd.spectra._envelopes import Envelope
from torchgpsd.spectra._modes import Modes
from torchgpsd.spectra._parameters import (
    Learnable,
    Parametrized,
    Tie,
    Value,
    broadcast_batches,
    spread,
)
from torchgpsd.spectra._rules import unit_square
from torchgpsd.spectra._shapes import Shape

if TYPE_CHECKING:
    from torchgpsd.spectra._onset import Onset


@dataclass(frozen=True, eq=False)
class Term:
    """One part of a spectrum: `weight`, of shape (...), times the product `spectrum`.

    Attributes:
        onsets: Each `Onset` that the product lies inside, outermost first. A delay is one of
            power 0. The product alone says where the poles lie.
    """

    weight: Tensor
    spectrum: "Product"
    onsets: tuple["Onset", ...] = ()

    @property
    def power(self) -> Tensor:
        """The sum of the onsets' exponents, of shape (...): the term has a factor t^power."""
        return sum((onset.power for onset in self.onsets), self.weight.new_zeros(()))

    @property
    def shift(self) -> float:
        """The sum of the onsets' shifts: the lag from which the product's own lags count."""
        return sum((onset.shift for onset in self.onsets), 0.0)

    def _covariance(self, t: Tensor, s: Tensor, diag: bool) -> Tensor:
        """K with the onsets, and without the weight."""
        if not self.onsets:
            return self.spectrum.covariance(t, s, diag)
        inner = replace(self, onsets=self.onsets[1:])
        return self.onsets[0]._applied(inner._covariance, t, s, diag)

    def _window(self, lags: Tensor) -> Tensor:
        """The factor that the onsets put on a response, at the product's own lags (..., n)."""
        window = torch.ones_like(lags)
        for onset in reversed(self.onsets):
            window, lags = window * onset._window(lags), lags + onset.shift
        return window


class Spectrum(Parametrized, ABC):
    """A generalized power spectral density φ(d, ω), over decay d ≥ 0 and frequency ω.

        K(t, s) = ½ ∫∫ φ(d, ω) exp(-d (t + s)) cos(ω (t - s)) dω dd

    Every argument lists its points along the last axis. Axes before it broadcast with the batch.
    Decays are per unit of lag, and frequencies are in radians per unit of lag. Densities are
    computed in the spectrum's own dtype. They say where the poles lie, and an `Onset` changes only
    the covariance.

    Example:
        >>> spectrum = DecayBand((0.1, 0.5)) * Gaussian(0.05, frequency=1.9)
        >>> spectrum.density(torch.linspace(0, 1, 20), torch.linspace(0, 3, 50)).shape
        torch.Size([20, 50])
    """

    @abstractmethod
    def terms(self) -> list[Term]:
        """The products that this spectrum sums, with their weights and onsets."""

    def covariance(self, t: Tensor, s: Tensor, diag: bool = False) -> Tensor:
        """K on lags (..., n) and (..., m), as (..., n, m); with `diag`, K(t_i, s_i) as (..., n)."""
        parts = ((term.weight, term._covariance(t, s, diag)) for term in self.terms())
        if diag:
            return reduce(torch.add, (spread(w) * part[..., None] for w, part in parts))[..., 0]
        return reduce(torch.add, (spread(w) * part for w, part in parts))

    def density(self, decay: Tensor, frequency: Tensor) -> Tensor:
        """φ(d, ω) on the grid of decays (..., a) and frequencies (..., f), as (..., a, f).

        Raises:
            ValueError: If the spectrum has a point decay or a line, where φ is not a function.
        """
        decay, frequency = self._points(decay)[..., None], self._points(frequency)[..., None, :]
        return self._total(lambda part: part._over(decay, part.shape.density, frequency))

    def sampled_density(self, radius: Tensor, angle: Tensor, dt: float = 1.0) -> Tensor:
        """The GPSD of g(k dt) on pole radii (..., a) and angles (..., f), as (..., a, f).

        It is Σ_k φ(-log(λ) / dt, (θ - 2πk) / dt) / (λ dt²), with every alias included.
        """
        dt = float(POSITIVE.check("dt", dt))
        radius, angle = self._points(radius)[..., None], self._points(angle)[..., None, :]
        radius = radius.clamp_min(torch.finfo(radius.dtype).tiny)
        decay = -radius.log() / dt
        total = self._total(lambda part: part._over(decay, part.shape.sampled_density, angle, dt))
        return total / (radius * dt)

    def psd(self, frequency: Tensor) -> Tensor:
        """∫ φ(d, ω) dd on frequencies (..., f). For an ECLS kernel this is φ₁(ω)."""
        frequency = self._points(frequency)[..., None, :]
        return self._total(lambda part: part._across(part.shape.density, frequency))[..., 0, :]

    def sampled_psd(self, angle: Tensor, dt: float = 1.0) -> Tensor:
        """Σ_k psd((θ - 2πk) / dt) / dt on angles (..., f). For an ECLS kernel this is φ₁(θ)."""
        dt = float(POSITIVE.check("dt", dt))
        angle = self._points(angle)[..., None, :]
        total = self._total(lambda part: part._across(part.shape.sampled_density, angle, dt))
        return total[..., 0, :]

    def quadrature(self, num_decays: int = 3, num_frequencies: int = 5) -> Modes:
        """A grid of modes for each term. A point decay, or a line, takes one node on its axis.

        Raises:
            ValueError: If the spectrum has an `Onset`.
        """
        check_count("num_decays", num_decays)
        check_count("num_frequencies", num_frequencies)
        grids = [
            term.spectrum._grid(num_decays, num_frequencies).scaled(term.weight)
            for term in self._modal_terms()
        ]
        return Modes.join(grids)

    def sample(self, num_modes: int, seed: int = 0, quasi: bool = True) -> Modes:
        """Random modes whose kernel tends to K; scrambled Sobol points unless `quasi` is False.

        Raises:
            ValueError: If the spectrum has an `Onset`.
        """
        points = unit_square(check_count("num_modes", num_modes), seed, quasi)
        return self._modes_at(points.to(self._like()))

    def _modes_at(self, points: Tensor) -> Modes:
        """Map uniform points (..., M, 2) of the unit square to M modes, differentiably.

        The terms share the points equally, so that the modes are smooth in the weights too.
        """
        terms = self._modal_terms()
        if points.shape[-2] < len(terms):
            raise ValueError(
                f"num_modes must be at least the number of terms in the spectrum, {len(terms)}, "
                f"but got {points.shape[-2]}."
            )
        shares = zip(terms, points.tensor_split(len(terms), -2), strict=True)
        return Modes.join([term.spectrum._place(at).scaled(term.weight) for term, at in shares])

    def _modal_terms(self) -> list[Term]:
        if self._has_onset():
            raise ValueError(
                "A sum of modes cannot stand for a spectrum with an Onset; for where the poles "
                "lie, take the modes of each term.spectrum in terms(), or of kernels.gpsd(kernel) "
                "without exact."
            )
        return self.terms()

    def _has_onset(self) -> bool:
        return any(term.onsets for term in self.terms())

    def _without_onsets(self) -> "Spectrum":
        """A live view with the same poles and weights."""
        return self

    def __add__(self, other: "Spectrum") -> "Sum":
        return Sum([self, other])

    def _total(self, evaluate: Callable[["Product"], Tensor]) -> Tensor:
        parts = (spread(term.weight) * evaluate(term.spectrum) for term in self.terms())
        return reduce(torch.add, parts)

    def _like(self) -> Tensor:
        return self.terms()[0].spectrum.envelope.bounds[0]

    def _points(self, values: Any) -> Tensor:
        like = self._like()
        return torch.atleast_1d(torch.as_tensor(values, dtype=like.dtype, device=like.device))


class Product(Spectrum):
    """φ(d, ω) = φ₂(d) φ₁(ω; d), usually written `envelope * shape`.

    Example:
        >>> Product(PointDecay(0.1), Laplacian(0.1, frequency=1.9)).psd(torch.zeros(3)).shape
        torch.Size([3])
    """

    envelope: Envelope
    shape: Shape

    def __init__(self, envelope: Envelope, shape: Shape, **options: Any) -> None:
        if not (isinstance(envelope, Envelope) and isinstance(shape, Shape)):
            raise TypeError(
                "A product needs an Envelope and then a Shape, as in PointDecay() * Gaussian(), "
                f"but got {type(envelope).__name__} and {type(shape).__name__}."
            )
        super().__init__({"envelope": envelope, "shape": shape}, **options)

    def terms(self) -> list[Term]:
        return [Term(self.envelope.bounds[0].new_ones(()), self)]

    def covariance(self, t: Tensor, s: Tensor, diag: bool = False) -> Tensor:
        return self.shape.covariance(self.envelope, t, s, diag)

    def _over(self, decay: Tensor, density: Callable[..., Tensor], *args: Any) -> Tensor:
        """A density of the shape times that of the envelope."""
        low, high = map(spread, self.envelope.bounds)
        return self.envelope.density(decay) * density(decay.clamp(low, high), *args)

    def _across(self, density: Callable[..., Tensor], *args: Any) -> Tensor:
        """A density of the shape, integrated against the envelope."""
        decay, power = self.envelope.nodes(self.shape.num_decays)
        return (power * density(decay, *args)).sum(-2, keepdim=True)

    def _grid(self, num_decays: int, num_frequencies: int) -> Modes:
        return self.shape.grid(self.envelope, num_decays, num_frequencies)

    def _place(self, points: Tensor) -> Modes:
        first, second = points[..., None, :, :].unbind(-1)
        decay = self.envelope.quantile(first)
        frequency, power = self.shape.place(decay, second)
        power = power * self.envelope.power / points.shape[-2]
        return Modes(decay[..., 0, :], frequency[..., 0, :], power[..., 0, :])


class Sum(Spectrum):
    """Σ_i weights_i φ_i, with learnable weights. `a + b` starts them at one.

    Args:
        spectra: The spectra to add.
        weights: One nonnegative number for each, of shape (..., len(spectra)).

    Example:
        >>> slow, fast = PointDecay(0.06) * Laplacian(0.1), PointDecay(0.06) * Laplacian(0.1, 1.9)
        >>> mixture = Sum([slow, fast], weights=[1.0, 0.5])
    """

    weights = Learnable(WEIGHTS)

    def __init__(
        self, spectra: Sequence[Spectrum], weights: Value | None = None, **options: Any
    ) -> None:
        if not spectra or not all(isinstance(part, Spectrum) for part in spectra):
            raise TypeError(
                "spectra must hold one Spectrum or more, such as PointDecay() * Gaussian(), "
                f"but got {[type(part).__name__ for part in spectra]}."
            )
        shapes = {f"spectra[{i}]": part.batch_shape for i, part in enumerate(spectra)}
        shapes["batch_shape"] = options.pop("batch_shape", ())
        weights = [1.0] * len(spectra) if weights is None else weights
        members = {"spectra": nn.ModuleList(spectra), "weights": weights}
        super().__init__(members, batch_shape=broadcast_batches(shapes), **options)
        if self.weights.shape[-1] != len(spectra):
            raise ValueError(
                f"weights must hold one number for each of the {len(spectra)} spectra, "
                f"but has shape {tuple(self.weights.shape)}."
            )

    def terms(self) -> list[Term]:
        return [
            replace(term, weight=weight * term.weight)
            for weight, part in zip(self.weights.unbind(-1), self.spectra, strict=True)
            for term in part.terms()
        ]

    def _without_onsets(self) -> Spectrum:
        if not self._has_onset():
            return self
        return Sum([part._without_onsets() for part in self.spectra], Tie(self, "weights"))
