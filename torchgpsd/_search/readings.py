"""Finding bad readings of the output, by what a fitted model makes of them."""

import math
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import ndimage

REASONS = ("spike", "frozen", "repeated", "clipped")
SOUND, SPIKE, FROZEN, REPEATED, CLIPPED = range(5)

_NEIGHBOURS, _SURROUNDINGS = 15, 61  # readings that give a residual's level, and its spread
_MEDIAN, _QUARTILE = 0.674, 1.15  # the median and upper quartile of a Gaussian's absolute value
_USUAL_BEND = 1.65  # the median size of the second differences of unit white noise
_PEEL = 0.25  # a round takes spikes down to this share of the largest, which distorts the fit most
_ABRUPT = 0.4  # a spike comes and goes by jumps of this share of its height; a pair has 0.5 or more
_MISFIT = 0.2  # the share of a sudden move of the output that even a good model may miss
_LARGE = 0.25  # moves down to this share of the largest show how much this model misses
# Shares of the output's spread:
_NOISELESS = 1e-3  # noise below this is rounding, or the model's own error
_HARMLESS = 0.02  # a smaller spike is never set aside
_MOVEMENT = 0.3  # a simulation that moves this much shows a stuck reading, without any noise
_OVERSHOOT = 0.05  # and one that passes a rail by this much shows clipping


class _Scales(NamedTuple):
    """Of the output: the step of its quantiser, its spread, and the deviation of its noise."""

    quantum: float
    spread: float
    noise: float

    @property
    def is_noisy(self) -> bool:
        """Whether noise makes equal readings rare."""
        return self.noise > max(self.quantum, _NOISELESS * self.spread)


def classify(
    y: np.ndarray, simulated: np.ndarray, known: np.ndarray, false_alarm: float, is_rough: bool
) -> np.ndarray:
    """A code for each reading: `SOUND`, or one more than its place in `REASONS`.

    Args:
        y, simulated: The readings of one experiment, without gaps, and the model's output.
        known: The codes under which that model was fitted.
        false_alarm: The chance that a record of sound readings loses one.
        is_rough: Whether the model is only a start, so that a spike must dwarf all its errors.
    """
    found, fresh = np.zeros_like(known), np.diff(y, prepend=np.nan) != 0
    if fresh.sum() < _NEIGHBOURS:
        return found
    values, residuals = y[fresh], (y - simulated)[fresh]
    deviations = _from_neighbours(residuals)
    sizes = np.abs(deviations)
    noise = float(np.quantile(sizes, 0.75)) / _QUARTILE
    roughness = float(np.quantile(np.abs(np.diff(values, 3)), 0.75)) / (_QUARTILE * 20**0.5)
    quantum, spread = np.diff(np.unique(y)).min(), np.diff(np.quantile(values, [0.1, 0.9]))[0] / 2.5
    scales = _Scales(float(quantum), float(spread), min(noise, roughness))

    # A spike stands out from the record, from its surroundings, and from what the model may miss.
    window = min(_SURROUNDINGS, len(sizes))
    local = ndimage.percentile_filter(sizes, 75, window, mode="mirror") / _QUARTILE
    # On a slope each reading is its neighbours' median, and only the bends show the noise.
    bends = np.pad(np.abs(np.diff(residuals, 2)), 1)
    local = np.maximum(local, max(noise, float(np.median(bends)) / _USUAL_BEND))
    moves = ndimage.maximum_filter1d(np.abs(np.diff(simulated, prepend=simulated[0])), 5)[fresh]
    rarity = math.sqrt(2 * math.log(len(y) / false_alarm))
    misfit = max(_MISFIT, rarity * _missed_share(sizes, moves, noise))
    limits = np.maximum(rarity * local, misfit * moves)
    limits = np.maximum(limits, max(2.5 * quantum, _HARMLESS * spread))
    if is_rough:
        limits = np.maximum(limits, 3 * np.quantile(np.abs(residuals - np.median(residuals)), 0.75))
    outlying = _abrupt(values, residuals, deviations * (sizes > limits), local)
    old = known[fresh] != SOUND
    spikes = outlying & (old | (sizes >= _PEEL * sizes[outlying & ~old].max(initial=0)))
    found[spikes[fresh.cumsum() - 1]] = SPIKE
    if not fresh.all():
        _mark_runs(found, y, simulated, fresh, scales, false_alarm)
    for side in (1, -1):
        _mark_rail(found, side * y, side * simulated, scales)
    return found


def _from_neighbours(residuals: np.ndarray) -> np.ndarray:
    """How far each is above the running median. Past the ends, the slope goes on."""
    reach = _NEIGHBOURS // 2

    def before(values: np.ndarray) -> np.ndarray:
        rise = np.median(values[reach : 2 * reach]) - np.median(values[:reach])
        return values[reach:0:-1] - 2 * rise * np.arange(reach, 0, -1) / reach

    padded = np.r_[before(residuals), residuals, before(residuals[::-1])[::-1]]
    return (padded - ndimage.median_filter(padded, _NEIGHBOURS))[reach:-reach]


def _missed_share(sizes: np.ndarray, moves: np.ndarray, noise: float) -> float:
    """The deviation of a model's errors beyond the `noise`, as a share of its large `moves`."""
    large = moves > _LARGE * moves.max()
    if not large.any():
        return 0.0
    return float(np.median((sizes[large] / _MEDIAN - noise) / moves[large]))


def _abrupt(
    values: np.ndarray, residuals: np.ndarray, deviations: np.ndarray, noise: np.ndarray
) -> np.ndarray:
    """Which of the nonzero `deviations` are in a burst that comes and goes by a clear jump.

    A peak that the model underrates may rise at once, but takes time to fall. And where only the
    model jumps, the residuals are abrupt but the readings `values` are smooth.
    """
    signs = np.sign(deviations)
    is_first = np.diff(signs, prepend=np.nan) != 0

    def largest(of: np.ndarray) -> np.ndarray:
        """In each reading's burst, which is a run of one sign."""
        return np.maximum.reduceat(of, np.flatnonzero(is_first))[is_first.cumsum() - 1]

    steps = np.diff(residuals)
    # A step that only continues the slope of the three before it, or after it, is no jump.
    slopes = ndimage.median_filter(np.pad(steps, 2), 3, mode="constant")
    rise = np.r_[np.inf, signs[1:] * (steps - slopes[:-4])]
    fall = np.r_[signs[:-1] * (slopes[4:] - steps), np.inf]
    # Where the plant itself is abrupt, a spike may happen to smooth it: hence bends nearby count.
    bends = ndimage.maximum_filter1d(np.pad(np.abs(np.diff(values, 2)), 1), _NEIGHBOURS)
    jump = np.minimum.reduce([largest(rise), largest(fall), largest(bends)])
    return (signs != 0) & (jump > largest(_ABRUPT * np.abs(deviations) + noise))


def _mark_runs(
    found: np.ndarray,
    y: np.ndarray,
    simulated: np.ndarray,
    fresh: np.ndarray,
    scales: _Scales,
    false_alarm: float,
) -> None:
    """Mark the repeats of a reading where the noise, or the plant, should have changed it."""
    starts, runs = np.flatnonzero(fresh), fresh.cumsum() - 1
    repeats = np.diff(starts, append=len(y)) - 1
    moves = np.maximum.reduceat(simulated, starts) - np.minimum.reduceat(simulated, starts)
    stuck = moves > max(6 * scales.quantum, _MOVEMENT * scales.spread)
    changes = np.abs(np.diff(y[starts]))
    # A sensor that thaws jumps to where the plant has gone. If it does not, the model is wrong.
    stuck[:-1] &= np.abs(np.diff(simulated[starts])) - changes < moves[:-1] / 2
    everywhere = (
        np.median(changes) > 3 * scales.quantum and np.median(moves[:-1] / changes) > _MOVEMENT
    )
    if scales.is_noisy:
        chance = scales.quantum / (2.5 * scales.noise)  # that a reading equals the last
        chances = np.where(stuck, chance, _chances_of_repeat(y, starts, scales.noise))
        stuck = repeats * np.log(chances) < math.log(false_alarm / len(y))
        everywhere |= np.mean(repeats > 0) > 3 * chance + 0.3
    found[~fresh & (stuck[runs] | everywhere)] = REPEATED if everywhere else FROZEN


def _chances_of_repeat(y: np.ndarray, starts: np.ndarray, noise: float) -> np.ndarray:
    """That a sound sensor repeats the reading at each of `starts`, by what it showed just before.

    The record's `noise` may be absent at rest, and a quantiser may be coarser at some levels.
    """
    bends = np.r_[np.zeros(_NEIGHBOURS + 1), np.abs(np.diff(y, 2))]
    lately = np.median(sliding_window_view(bends, _NEIGHBOURS)[starts], 1) / _USUAL_BEND
    levels, places, visits = np.unique(y[starts], return_inverse=True, return_counts=True)
    gaps = np.diff(levels, prepend=-np.inf, append=np.inf)
    # Only a level that is met again is known to be one of a quantiser.
    quanta = np.where(visits > 1, np.minimum(gaps[:-1], gaps[1:]), gaps.min())[places]
    lately = np.minimum(lately, noise)
    return quanta / np.where(lately > quanta, 2.5 * lately, quanta)


def _mark_rail(found: np.ndarray, y: np.ndarray, simulated: np.ndarray, scales: _Scales) -> None:
    """Mark the greatest value, if readings pile up there or the model goes clearly beyond it."""
    values, counts = np.unique(y, return_counts=True)
    usual = values[np.isin(values, y[found != SPIKE])]
    if len(usual) < 5:
        return
    top = int(np.searchsorted(values, usual[-1]))
    if counts[top] < 3 or usual[-1] - usual[-2] > scales.spread:
        return
    at_rail = y == values[top]
    visits = np.count_nonzero(np.diff(at_rail, prepend=False) & at_rail)
    margin = max(3 * scales.quantum, 3 * scales.noise, _OVERSHOOT * scales.spread)
    piles_up = scales.is_noisy and visits > 2 and counts[top] > 3 * counts[top - 4 : top].max() + 3
    if piles_up or (visits > 1 and np.mean(simulated[at_rail] > values[top] + margin) > 0.15):
        found[at_rail] = CLIPPED
