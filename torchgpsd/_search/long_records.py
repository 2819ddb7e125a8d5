"""A long record is searched on its beginning first, and then on all of it.

That changes what the search costs, and not the models that it can reach. The whole record is
compressed only to a window of lags that holds the whole model.
"""

import math

import torch

from torchgpsd._inference.training import Trained
from torchgpsd._noise.model import Noise
from torchgpsd._observations.compressed import FILTER_ORDER
from torchgpsd._observations.observation import Data
from torchgpsd._observations.sampled import SampledData
from torchgpsd._observations.statistics import Window
from torchgpsd._terms.mode import ModeTerm
from torchgpsd._terms.term import TapTerm

_RUNG_OUT = 14.0  # time constants, after which a millionth of a mode is left
_DELAY_MARGIN, _FEWEST_LAGS = 8, 128


def pilot_of(data: Data, samples: int) -> Data:
    """The first `samples` or so after every input has moved; all the data if they are short."""
    if not isinstance(data, SampledData) or sum(data.lengths) < 2 * samples:
        return data
    u, y = max(data.experiments, key=lambda pair: len(pair[1]))
    events = torch.column_stack([u != u[0], y.isfinite()]).byte().argmax(0)
    length = max(samples // len(data.lengths), 2**10) + int(events.max())
    if sum(min(length, each) for each in data.lengths) > sum(data.lengths) / 2:
        return data
    return SampledData.of(data.head(length), data.device)


def window_for(trained: Trained, spare: float) -> Window | None:
    """The lags that hold `spare` times the model's response; None if its memory is too long."""
    model, structure = trained.model, trained.structure
    if model.noise.drifts or not _has_short_memory(model.noise):
        return None
    reach = float(_FEWEST_LAGS)
    for term in model.terms:
        if isinstance(term, ModeTerm) and not term.unstable:
            reach = max(reach, _RUNG_OUT / math.exp(term.log_decay))
        elif not isinstance(term, TapTerm):
            return None
    first = tuple(min(delay, max(delay - _DELAY_MARGIN, 0)) for delay in structure.delays)
    ends = (
        delay + math.ceil((spare - 1) * _DELAY_MARGIN + (lags or spare * max(taps, reach)))
        for delay, taps, lags in zip(structure.delays, structure.taps, structure.lags, strict=True)
    )
    return Window(first, tuple(ends), FILTER_ORDER)


def _has_short_memory(noise: Noise) -> bool:
    """Whether a predictor four times as long has practically the same prediction error."""
    longer, usual = noise.predictor(4 * FILTER_ORDER), noise.predictor(FILTER_ORDER)
    return bool(longer[0] < (1 + 1e-4) * usual[0])


def outgrows(trained: Trained, window: Window) -> bool:
    """Whether a model found on a compressed record needs more lags than were kept."""
    needed = window_for(trained, spare=1)
    return needed is None or any(map(int.__gt__, needed.end, window.end))
