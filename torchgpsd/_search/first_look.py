"""A first look at a record, for what a short window of lags cannot tell."""

from collections.abc import Sequence

import numpy as np
from scipy.fft import irfft, next_fast_len, rfft
from torch import Tensor

from torchgpsd._noise.model import Noise, burg
from torchgpsd._observations.lines import LineData
from torchgpsd._observations.observation import Data

SAMPLES = 8192  # of each experiment
ORDER = 16  # of the autoregressions
_BRIEF = 24  # samples; shorter dead times show within the first taps
_MARGIN = 8
_CLEARLY = 1.3  # times the power of chance correlations, beside its scatter
_RISEN = 0.05  # a share of a pulse's height that is more than noise


def first_samples(data: Data, samples: int = SAMPLES) -> list[tuple[np.ndarray, np.ndarray]]:
    return [(u.cpu().numpy(), y.cpu().numpy()) for u, y in data.head(samples)]


def opens_with_its_only_event(data: Data) -> bool:
    """Whether the inputs do most of their moving at the very start, as in an impact or step test.

    The response then looks just like a transient, and noise on the input would hand it over to one.
    """
    early = total = 0.0
    for u, _ in first_samples(data):
        if len(u) < 4 * _BRIEF:
            return False
        moves = (np.diff(u, axis=0) / [each.rms() for each in data.inputs]) ** 2
        early, total = early + moves[:_BRIEF].sum(), total + moves.sum()
    return early > 0.7 * total


def opens_within_a_pulse(data: Data) -> bool:
    """Whether an input is first seen on its way from its usual level to the peak of its only event.

    A trigger cuts off the start of a hit so. The first value is then no steady state.
    """
    if not opens_with_its_only_event(data):
        return False
    for u, _ in first_samples(data):
        away = u[:_BRIEF] - np.median(u, 0)
        peak = np.take_along_axis(away, np.abs(away).argmax(0)[None], 0)[0]
        if (np.minimum(away[0] * peak, (away[1] - away[0]) * peak) > _RISEN * peak**2).any():
            return True
    return False


def _prewhitened(signal: np.ndarray, *others: np.ndarray) -> list[np.ndarray]:
    """Filter all signals by the AR whitening filter of the first, whose mean is removed."""
    reflections = burg(signal[: 8 * SAMPLES], ORDER)
    taps = Noise(reflections).filters[-1] if reflections else np.ones(1)
    return [np.convolve(x, taps)[ORDER : len(x)] for x in (signal - signal.mean(), *others)]


def onsets(data: Data) -> list[tuple[int, int]]:
    """For each input, the lags at which its prewhitened correlation with the output first is clear.

    The first is sought from lag 0 on, and the second among the negative lags. Zero means none.
    """
    u, y = max(first_samples(data, 8 * SAMPLES), key=lambda pair: len(pair[1]))
    if len(y) < 4 * _BRIEF or np.isnan(y).all():
        return [(0, 0)] * u.shape[1]
    y, size = np.nan_to_num(y - np.nanmean(y)), next_fast_len(2 * len(y), real=True)
    found = []
    for signal in u.T:
        white, filtered = _prewhitened(signal, y)
        products = np.abs(irfft(rfft(white, size).conj() * rfft(filtered, size), size))
        later, earlier = products[: len(white) // 2], products[: -len(white) // 4 : -1]
        level = max(7 * np.median(later), products.max() / 5)  # 7 medians are 4.7 sigma
        peak = int(earlier.argmax())  # a lead runs from there for as long as it stays clear
        lead = peak + int((earlier[peak:] <= level).argmax()) if earlier[peak] > level else 0
        found.append((int((later > level).argmax()), -lead))
    return found


def reach_of_response(data: Data, residuals: Sequence[Tensor] | None = None) -> list[int]:
    """For each input, the last lag at which it clearly correlates with the output, or with its
    `residuals` in each experiment.

    Both are whitened, and each half octave of lags is set against the negative lags, where a causal
    plant has nothing.
    """
    place = data.lengths.index(max(data.lengths))
    u, y = first_samples(data, max(data.lengths))[place]
    residual = residuals[place].cpu().numpy() if residuals else np.nan_to_num(y - np.nanmean(y))
    if len(residual) < 256:
        return [0] * u.shape[1]
    count, size, found = len(residual), next_fast_len(2 * len(residual), real=True), []
    edges = np.unique(np.geomspace(64, count // 2, 2 * int(np.log2(count / 128)) + 1).astype(int))
    (white,) = _prewhitened(residual)
    limit = 5 * np.quantile(np.abs(white), 0.9) or np.inf  # a spike correlates with any input
    spectrum = rfft(white.clip(-limit, limit), size)
    for signal in u.T:
        squares = irfft(rfft(_prewhitened(signal)[0], size).conj() * spectrum, size) ** 2
        chance = squares[-count // 8 :].mean()
        means = np.add.reduceat(squares[: edges[-1]], edges[:-1]) / np.diff(edges)
        clear = means > chance * (_CLEARLY + 8 * np.sqrt(2 / np.diff(edges)))
        found.append(int(edges[1:][clear].max(initial=0)))
    return found


def line_onsets(data: LineData) -> list[int]:
    """For each input, the lag at which the phase of its cross-spectrum first is coherent."""
    angles = data.angles.cpu().numpy()
    phases = (data.u.conj() * data.y.unsqueeze(-1)).sum(1).sgn().cpu().numpy()
    gaps = np.gradient(angles)
    reach = int(min(np.pi / np.quantile(gaps, 0.9), max(data.lengths) // 2, 8 * SAMPLES))
    size = next_fast_len(max(16 * reach, 64))
    grid = np.zeros((size, phases.shape[1]), complex)
    weights = gaps * np.sin(np.pi * (angles - angles[0]) / np.ptp(angles)) ** 2
    np.add.at(grid, np.rint(angles * size / (2 * np.pi)).astype(int), weights[:, None] * phases)
    envelope = np.abs(np.fft.ifft(grid, axis=0))[: max(reach, 1)]
    return (envelope > envelope.max(0) / 3).argmax(0).tolist()


def long_dead_time(onset: int) -> int:
    """A delay just short of `onset` if that is too late for the first taps; else 0."""
    return onset - _MARGIN if onset > _BRIEF else 0
