"""Correcting the data by the best model so far, after which the search goes on."""

import math
from collections.abc import Sequence
from typing import Protocol

import numpy as np
import torch

from torchgpsd._observations.lines import LineData
from torchgpsd._observations.observation import Data, Feature
from torchgpsd._observations.sampled import SampledData
from torchgpsd._search import readings
from torchgpsd._search.line_noise import LineNoise
from torchgpsd._search.readings import SPIKE
from torchgpsd._search.search import Search
from torchgpsd._search.space import Space
from torchgpsd._search.validation import simulations


class Correction(Protocol):
    """The corrected `data`, and for each experiment the `readings.classify` codes, if any."""

    @property
    def data(self) -> Data: ...

    @property
    def codes(self) -> Sequence[np.ndarray]: ...

    def update(self, search: Search, is_rough: bool = False) -> bool:
        """Correct anew, by a search's best model. Returns whether the data changed."""


def correction_for(data: Data, space: Space) -> Correction:
    return LineNoise(data) if isinstance(data, LineData) else Screen(data, space)


class Screen:
    """The `Correction` of samples: bad readings are set aside."""

    def __init__(self, data: Data, space: Space) -> None:
        self.data = self._whole = data
        wanted = space.allows(Feature.OUTLIERS)
        self.codes = [np.zeros(length, np.int8) for length in data.lengths if wanted]

    def update(self, search: Search, is_rough: bool = False) -> bool:
        if not self.codes:
            return False
        experiments, structure = self._whole.head(max(self._whole.lengths)), search.best.structure
        model, false_alarm, codes = search.solved(search.best), search.settings.false_alarm, []
        outputs = simulations(model, experiments)
        forced = simulations(model, experiments, False) if structure.transient else outputs
        for (_, y), *both, known in zip(experiments, outputs, forced, self.codes, strict=True):
            values, own = y.cpu().numpy(), np.zeros_like(known)
            judged = np.isfinite(values)
            judged[: structure.skip] = judged[len(values) + min(*structure.delays, 0) :] = False
            values, known = values[judged], known[judged]
            output, bare = (each.cpu().numpy()[judged] for each in both)
            found = readings.classify(values, output, known, false_alarm, is_rough)
            if structure.transient and len(values):
                lone = readings.classify(values, bare, known, false_alarm, is_rough) == SPIKE
                found[lone & _is_no_free_response(output - bare, lone)] = SPIKE
            own[judged] = found
            codes.append(own)
        changed = any(((a == 0) != (b == 0)).any() for a, b in zip(codes, self.codes, strict=True))
        self.codes = codes
        if changed:
            self.data = _without_bad_readings(self._whole, codes)
        return changed


def _without_bad_readings(data: Data, codes: Sequence[np.ndarray]) -> SampledData:
    kept = [
        (u, y.masked_fill(torch.as_tensor(own != 0, device=y.device), math.nan))
        for (u, y), own in zip(data.head(max(data.lengths)), codes, strict=True)
    ]
    return SampledData.of(kept, data.device)


def _is_no_free_response(transient: np.ndarray, spikes: np.ndarray) -> bool:
    """Whether a fitted transient lies mostly in single readings, after a quiet first one."""
    return not spikes[0] and np.sum(transient[spikes] ** 2) > 2 * np.sum(transient[~spikes] ** 2)
