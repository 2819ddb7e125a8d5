"""Generalized power spectral densities (GPSDs) as learnable modules.

A GPSD spreads the power of an impulse response over decay rate d and frequency ω:

    K(t, s) = ½ ∫∫ φ(d, ω) exp(-d (t + s)) cos(ω (t - s)) dω dd.

An `Envelope` over decay times a `Shape` over frequency is a `Spectrum`, and spectra add:

    >>> slow = PointDecay(0.05) * Laplacian(0.1)
    >>> ringing = DecayBand((0.02, 0.2)) * Gaussian(0.01, frequency=1.9)
    >>> len((slow + ringing).terms())
    2

An `Onset` makes the responses of any spectrum start late, or rise gradually.
"""

from torchgpsd.spectra._envelopes import Annulus, DecayBand, Envelope, PointDecay
from torchgpsd.spectra._modes import Modes
from torchgpsd.spectra._neural import NeuralSpectrum, SpectrumNetwork
from torchgpsd.spectra._onset import Onset
from torchgpsd.spectra._peaks import Cauchy, Gaussian, Laplacian, Spline
from torchgpsd.spectra._quadrature import Density
from torchgpsd.spectra._shapes import Flat, Line, Shape
from torchgpsd.spectra._spectrum import Product, Spectrum, Sum, Term

__all__ = [
    "Annulus",
    "Cauchy",
    "DecayBand",
    "Density",
    "Envelope",
    "Flat",
    "Gaussian",
    "Laplacian",
    "Line",
    "Modes",
    "NeuralSpectrum",
    "Onset",
    "PointDecay",
    "Product",
    "Shape",
    "Spectrum",
    "SpectrumNetwork",
    "Spline",
    "Sum",
    "Term",
]
