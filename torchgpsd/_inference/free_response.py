"""What the unknown state at the start of a new record may add to its output.

Simulations start as if each input had stood at its first value. The true past differs from that,
and the difference rings on as a free response. The part that dies out is the response to a random
past input. The part that lasts belongs to integrators, unstable modes and the output's level.
"""

import math
from dataclasses import dataclass

import numpy as np
import torch
from scipy.linalg import block_diag
from torch import Tensor
from torch.nn.functional import pad

from torchgpsd._inference.belief import CoefficientPosterior
from torchgpsd._noise.kalman import KalmanFilter
from torchgpsd._noise.whitener import NoiseModel, StateSpace
from torchgpsd._observations.basis import Basis, mode_functions, nonzero_functions
from torchgpsd.linalg._convolution import convolve

_SETTLED = 14.0  # time constants, after which a millionth of a mode is left
_LONGEST_PAST = 2**17
_NEGLIGIBLE = 1e-3  # a free response this far below the noise is left out
_BROAD = 10.0  # how much wider a lasting state's prior is than all that the fit has seen
_GROWTH = 1e3  # the same for an unstable mode, which a loop may have held anywhere


@dataclass(frozen=True, eq=False)
class FreeResponse:
    """`fading[t] @ w + reading @ transition**t @ x`, for a standard normal `w`.

    Attributes:
        fading: (rows, functions), and zero after its last row.
        spread: The prior standard deviation of each lasting state `x`.
        unstable: Which of those states grow. The others make a level and a ramp.
    """

    fading: np.ndarray
    transition: np.ndarray
    reading: np.ndarray
    spread: np.ndarray
    unstable: np.ndarray

    def lasting(self, samples: int, anchor: int = 0) -> np.ndarray:
        """The output (samples, states) for each lasting state, scaled by its `spread`.

        Unstable states are those at the sample `anchor`, and run backwards from there.
        """
        found = np.zeros((samples, len(self.reading)))
        for own, origin in ((~self.unstable, 0), (self.unstable, min(anchor, samples))):
            if own.any():
                step, reading = self.transition[np.ix_(own, own)], self.reading[own]
                found[origin:, own] = _powers(reading, step, samples - origin)
                found[:origin, own] = _powers(reading, np.linalg.inv(step), origin + 1)[:0:-1]
        return found * self.spread

    @property
    def growth_rate(self) -> float:
        """That of the fastest unstable state, per sample; zero if there is none."""
        poles = np.linalg.eigvals(self.transition[np.ix_(self.unstable, self.unstable)])
        return math.log(np.abs(poles).max(initial=1))

    def predictor(
        self, noise: NoiseModel, deviation: float, observed: np.ndarray, steps: int
    ) -> KalmanFilter:
        """The filter for this response plus noise whose innovations have this `deviation`."""
        own = noise.state_space()
        system = StateSpace(
            block_diag(self.transition, own.transition),
            np.r_[self.reading, own.reading],
            block_diag(np.diag(self.spread), deviation * own.start),
            np.pad(deviation * own.shocks, ((len(self.reading), 0), (0, 0))),
            deviation**2 * own.white,
        )
        unstable = np.flatnonzero(self.unstable).tolist()
        return KalmanFilter(system, observed, steps, self.fading, unstable)


def _powers(reading: np.ndarray, step: np.ndarray, count: int) -> np.ndarray:
    """`reading @ step**t` for `t < count`, by doubling."""
    rows = reading[None]
    while len(rows) < count:
        rows, step = np.vstack([rows, rows @ step]), step @ step
    return rows[:count]


def free_response(
    posterior: CoefficientPosterior,
    u: Tensor,
    sizes: tuple[float, ...],
    noise: tuple[float, float],
    wanders: bool,
    fitted_samples: int,
) -> FreeResponse:
    """The free response of the mean model, for a record with the inputs `u` (samples, inputs).

    Args:
        sizes: How far each input moved in the fitted record, and so may have in the past.
        noise: The standard deviations of the noise's innovations, and of the noise.
        wanders: Whether the noise has a wandering level.
    """
    responses = [b.trimmed(own) for b, own in posterior.responses(posterior.mean[:, None])]
    parts = [
        _response_to_past(basis, own, size, first, len(u), _NEGLIGIBLE * noise[0])
        for (basis, own), size, first in zip(responses, sizes, u[0].tolist(), strict=True)
    ]
    rows = max(map(len, parts))
    fading = torch.cat([pad(part, (0, 0, 0, rows - len(part))) for part in parts], 1).cpu().numpy()

    # The prior of a level and of a slope, as far as the fit shows either.
    level, slope, poles = 0.0, 0.0, {}
    for (basis, own), size in zip(responses, sizes, strict=True):
        weights = own[basis.taps :].abs().view(-1, 4).tolist()
        for exponent, (cos, sin, ramp, _) in zip(basis.exponents.tolist(), weights, strict=True):
            if exponent == 0:
                level += size * cos * fitted_samples
                slope += size * ramp * fitted_samples
            elif exponent.real > 0:
                poles[exponent] = size * math.hypot(cos, sin) / exponent.real + noise[1]
    for source, basis, own in posterior.others(posterior.mean):
        if source.kind == "drift":
            level += own[: basis.taps].abs().sum().item()
            slope += own[basis.taps :: 4].abs().sum().item()
    blocks = []
    if level or slope or wanders:
        level = _BROAD * (level + slope * fitted_samples + noise[1])
        level += _BROAD * float(np.linalg.norm(fading[0]))
        count = 1 + bool(slope)
        blocks.append((np.tri(count).T, [level, _BROAD * slope][:count], False))
    for exponent, size in poles.items():
        z = np.exp(exponent)
        step = np.array([[z.real, -z.imag], [z.imag, z.real]] if z.imag else [[z.real]])
        blocks.append((step, [_GROWTH * size] * len(step), True))
    return FreeResponse(
        fading,
        block_diag(np.zeros((0, 0)), *(step for step, _, _ in blocks)),
        np.array([float(k == 0) for step, _, _ in blocks for k in range(len(step))]),
        np.array([each for _, spread, _ in blocks for each in spread]),
        np.array([grows for step, _, grows in blocks for _ in step], bool),
    )


def _response_to_past(
    basis: Basis, coefficients: Tensor, size: float, first: float, samples: int, least: float
) -> Tensor:
    """Functions (rows, functions) whose sum, with standard normal weights, is the fading response.

    The past input is white noise of this `size`, plus a step of that size at each octave of the
    time gone by, plus one from zero to its `first` value as the record begins.
    """
    stable, weights = basis.part(basis.exponents.real < 0, coefficients, taps=True)
    recent = max(basis.first + basis.taps, *basis.starts.tolist(), 1)
    past = max(stable.end(_LONGEST_PAST, _SETTLED), recent)
    rows = min(max(stable.end(samples, _SETTLED), recent), samples)
    lags = torch.arange(1, rows + past + 1, device=weights.device)
    g = stable.at(lags, weights)[:, 0]
    before = stable.at(torch.arange(min(stable.first, 0), 1, device=g.device), weights)
    # A very slow mode has not rung out at the last of these lags.
    beyond = stable.transform(g.new_zeros(1), weights).real.sum() - before.sum() - g.sum()
    # A lasting state stands for its mode from lag 0 on, so the dead time comes off it here.
    lasting, own = basis.part(basis.exponents.real >= 0, coefficients, taps=False)
    for exponent, start, share in zip(
        lasting.exponents, lasting.starts.tolist(), own.split(4), strict=False
    ):
        early = lags[: max(start - 1, 0)]
        functions = mode_functions(exponent[None], (early - start).double())
        g[: len(early)] -= functions.mT @ share[:, 0]

    def response(inputs: Tensor) -> Tensor:
        """To past `inputs` (k, lags), which run backwards from the sample before the record."""
        count = inputs.shape[1]
        return convolve(g[: rows + count - 1], inputs.flip(-1))[:, count - 1 :].mT

    tails = pad(g.flip(0).cumsum(0).flip(0), (0, 1)) + beyond
    others = [tails[2**k - 1 :][:rows, None] * size for k in range(past.bit_length())]
    others.append(tails[:rows, None] * first)
    if len(stable.exponents) and past > recent:
        # Of older white noise, only the part that matches a mode leaves a trace.
        time = torch.arange(past - recent, dtype=g.dtype, device=g.device)
        matched = mode_functions(stable.exponents, time)
        matched = matched[nonzero_functions(stable.exponents.tolist())]
        others.append(size * response(pad(torch.linalg.qr(matched.mT)[0].mT, (recent, 0))))
    older = torch.cat(others, 1)

    # Few combinations matter, and the first rows with a sample of the later ones show which.
    picks = np.r_[: min(recent + older.shape[1], rows), np.geomspace(1, rows, 200) - 1]
    seen = torch.as_tensor(np.unique(picks.round().astype(int)), device=g.device)
    pulses = size * g[seen[:, None] + torch.arange(recent, device=g.device)]
    spacing = pad(seen.diff(), (1, 0), value=1).sqrt()[:, None]
    _, values, right = torch.linalg.svd(
        torch.cat([pulses, older[seen]], 1) * spacing, full_matrices=False
    )
    right = right[: max(int((values > max(least, 1e-13 * values[0].item())).sum()), 1)]
    return size * response(right[:, :recent]) + older @ right[:, recent:].mT
