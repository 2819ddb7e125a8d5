"""Whether the size of the noise changes, between experiments or over time.

The prediction errors are cut into blocks, and dynamic programming finds the most probable
partition of those into stretches of constant variance. Each variance has an inverse-gamma prior.
"""

import math
from collections.abc import Sequence

import numpy as np
from scipy.special import gammaln

from torchgpsd._noise.model import Noise, burg

_ORDER, _FITTED = 4, 2**16  # of the autoregression that whitens a residual; its samples
_TRIFLE = 2.5  # a ratio of sizes below which weights would gain little
_QUIET = 0.1  # the least share of the samples that may get most of the weight
_MOST_CHANGES = 2  # within the experiments
_SHORTEST, _MOST_BLOCKS = 20, 256  # samples in a stretch; blocks in a long record
_SHAPE, _RATE = 0.5, 0.05  # of the prior on a variance, relative to that of the whole record
_LIKELIHOOD_POWER = 0.6  # below one, since real noise has heavier tails than a Gaussian
_CHANGE_ODDS = 2.0  # log odds against a change, beside those of choosing its place
_SPIKE = 12.0  # squares are clipped at this many times the median square nearby
_REPEATED = 1e-3  # an error repeats the last if it differs by less than this share of the usual
_SMALLEST = 0.05  # the least scale, relative to the rms of the whole record


def noise_scales(residuals: Sequence[np.ndarray]) -> np.ndarray | None:
    """The noise's relative size at each sample of all experiments, with a mean square of one.

    `residuals` are each experiment's simulation errors, with NaN in gaps. Returns None if constant
    noise is as probable, or if the size changes often: such bursts are the misfit of a model that
    is not true, and weights would make it still worse where it already errs most.
    """
    errors = np.concatenate([*map(_whitened, residuals)])
    origins = np.cumsum([0, *map(len, residuals)])
    used = np.flatnonzero(np.isfinite(errors))
    if len(used) < 2 * _SHORTEST:
        return None
    # A quantised reading that stands still repeats its error, and is no sign of quiet noise.
    changes = np.abs(np.diff(errors[used]))
    used = used[np.r_[True, changes > _REPEATED * changes.mean()]]
    if len(used) < 2 * _SHORTEST:
        return None

    size, bounds = max(_SHORTEST, len(used) // _MOST_BLOCKS), np.searchsorted(used, origins)
    firsts, instants, odds = [], [], []  # of each block: in `used`, in `errors`, against a change
    for origin, begin, end in zip(origins, bounds, bounds[1:], strict=False):
        if end > begin:
            count = max((end - begin) // size, 1)
            own = begin + (end - begin) * np.arange(count) // count
            firsts += own.tolist()
            instants += [origin, *used[own[1:]]]
            odds += [math.log(len(residuals))] + [math.log(len(used) / size)] * (count - 1)
    edges, squares = np.array([*firsts, len(used)]), np.square(errors[used])
    medians = [np.sort(each)[len(each) // 2] for each in np.split(squares, firsts[1:])]
    # A neighbour's median counts too, so that a loud stretch's first samples are not spikes.
    nearby = np.max([medians, medians[:1] + medians[:-1], medians[1:] + medians[-1:]], 0)
    clipped = np.minimum(squares, _SPIKE * nearby.repeat(np.diff(edges)))
    if not clipped.any():
        return None
    sums = np.r_[0, np.add.reduceat(clipped, firsts).cumsum()] / clipped.mean()
    starts = _partition(edges, sums, np.array(odds) + _CHANGE_ODDS)
    # A change within a block gives that block a size of its own, and still counts once.
    moves = sum(instants[k] not in origins and k + 1 not in starts for k in starts)
    if len(starts) == 1 or moves > _MOST_CHANGES:
        return None

    # Spikes count in a stretch's size, because the fit will give them that stretch's weight.
    variances = np.add.reduceat(squares, edges[starts]) / np.diff(edges[starts], append=len(used))
    logs = np.log(np.maximum(variances, _SMALLEST**2 * clipped.mean())) / 2
    is_quiet = logs < logs.min() + math.log(_TRIFLE)
    if is_quiet.all() or np.diff(edges[starts], append=len(used)) @ is_quiet < _QUIET * len(used):
        return None
    logs = logs.repeat(np.diff([0, *(instants[k] for k in starts[1:]), len(errors)]))
    return np.exp(logs) / np.sqrt(np.exp(2 * logs[used]).mean())


def _whitened(residual: np.ndarray) -> np.ndarray:
    """The prediction errors of an autoregression, in the residual's units."""
    known = residual[np.isfinite(residual)]
    if not len(known):
        return residual
    reflections = burg(known[:_FITTED], _ORDER)
    taps = Noise(reflections).filters[-1] if reflections else np.ones(1)
    errors = np.convolve(residual - np.median(known), taps / taps[0])[: len(residual)]
    errors[: len(reflections)] = np.nan
    return errors


def _partition(counts: np.ndarray, sums: np.ndarray, odds: np.ndarray) -> list[int]:
    """The first block of each stretch, in the most probable partition.

    `counts` and `sums` hold the number of samples before each block and the sum of their squares,
    and then the totals. `odds` are the log odds against starting a stretch at each block.
    """
    best = np.zeros(len(counts))
    paths: list[list[int]] = [[]]
    for end in range(1, len(counts)):
        lengths = counts[end] - counts[:end]
        shape = _SHAPE + _LIKELIHOOD_POWER * lengths / 2
        rate = _RATE + _LIKELIHOOD_POWER * (sums[end] - sums[:end]) / 2
        scores = best[:end] + gammaln(shape) - shape * np.log(rate) - odds[:end]
        scores[lengths < _SHORTEST] = -np.inf
        start = int(scores.argmax())
        best[end] = scores[start] + _SHAPE * math.log(_RATE) - math.lgamma(_SHAPE)
        paths.append([*paths[start], start])
    return paths[-1]
