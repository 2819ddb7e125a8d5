"""Simulation of a posterior's responses on an evenly sampled input."""

import math

import torch
from torch import Tensor

from torchgpsd._inference.belief import CoefficientPosterior
from torchgpsd._observations.basis import (
    OVERFLOW,
    Basis,
    mode_functions,
    mode_outputs,
    nonzero_functions,
)
from torchgpsd.linalg._convolution import convolve, shift
from torchgpsd.linalg._transforms import is_tracked


def simulate(
    posterior: CoefficientPosterior,
    u: Tensor,
    before: Tensor,
    experiment: int | None,
    coefficients: Tensor,
    bounded: bool = False,
) -> Tensor:
    """Outputs (samples, k) for `u` (samples, inputs), which was constant at `before` until then.

    An integrator starts from zero. With an `experiment`, its estimated transient and drift are
    added. Unstable modes grow, unless `bounded` asks for their output in a stabilising loop, which
    is computed backwards in time.
    """
    time = torch.arange(len(u), device=u.device)
    total = coefficients[:1].repeat(len(u), 1)
    for number, (basis, share) in enumerate(posterior.responses(coefficients)):
        moves, step = u[:, number] - before[number], before[number] - posterior.levels[number]
        total = total + step * basis.gain(share)
        total = total + _convolved(moves, *basis.part(basis.exponents.real < 0, share, taps=True))
        if (integrators := basis.exponents == 0).any():
            total = total + _convolved(moves + step, *basis.part(integrators, share, taps=False))
        unstable, weights = basis.part(basis.exponents.real > 0, share, taps=False)
        modes = zip(unstable.exponents, unstable.starts.tolist(), weights.split(4), strict=False)
        for exponent, start, own in modes:
            total = total + (_anticausal if bounded else _causal)(moves, exponent, start, own)
    for (kind, own_experiment), basis, share in posterior.others(coefficients):
        if kind != "load" and (experiment is None or own_experiment not in (None, experiment)):
            continue
        if kind in ("load", "drift"):
            total = total + basis.accumulated(time, share)
        elif kind == "transient":
            total = total + basis.at(time, share)
        elif bounded and basis.first == len(u) - 1:
            functions = mode_functions(basis.exponents, (time - basis.first).to(u.dtype))
            total = total + functions.mT @ share
    return total


def simulate_periodic(posterior: CoefficientPosterior, u: Tensor, coefficients: Tensor) -> Tensor:
    """One period (samples, k) of a stable plant's steady output, for one period of `u`."""
    spectra = torch.fft.rfft(u - u.new_tensor(posterior.levels), dim=0)
    angles = torch.fft.rfftfreq(len(u), dtype=u.dtype, device=u.device) * math.tau
    blocks = zip(posterior.responses(coefficients), spectra.mT, strict=True)
    total = sum(basis.transform(angles, own) * each[:, None] for (basis, own), each in blocks)
    return coefficients[:1] + torch.fft.irfft(total, len(u), 0)


def _convolved(signal: Tensor, basis: Basis, coefficients: Tensor) -> Tensor:
    end = max(basis.end(len(signal)), basis.first + 1)
    taps = basis.at(torch.arange(basis.first, end, device=signal.device), coefficients)
    return convolve(signal, taps.mT, basis.first).mT


def _anticausal(signal: Tensor, exponent: Tensor, start: int, weights: Tensor) -> Tensor:
    if is_tracked(signal):  # the recursion runs outside torch, so convolve with its response
        earlier = torch.arange(-len(signal) - max(start, 0), 0, device=signal.device)
        taps = -weights.mT @ mode_functions(exponent[None], earlier.to(signal.dtype))
        return convolve(signal, taps, start - len(earlier)).mT
    exponents = [exponent.item()]
    return mode_outputs(signal, exponents, start).mT @ weights[nonzero_functions(exponents)]


def _causal(signal: Tensor, exponent: Tensor, start: int, weights: Tensor) -> Tensor:
    """An unstable mode's output by running sums; an FFT's rounding would drown early samples."""
    time = torch.arange(len(signal), dtype=signal.dtype, device=signal.device)
    growth = exponent * time.clamp_max(OVERFLOW / exponent.real)
    sums = (signal * (-growth).exp()).cumsum(0)
    plain, ramp = growth.exp() * sums, growth.exp() * shift(sums.cumsum(0), 1)
    functions = torch.stack([plain.real, plain.imag, ramp.real, ramp.imag])
    return shift(functions, start).mT @ weights
