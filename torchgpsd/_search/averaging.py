"""Which of the plausible models are averaged, and with what weights."""

import math

import torch

from torchgpsd._inference.training import Trained
from torchgpsd._search.search import Search, kind_of
from torchgpsd._search.structure_moves import with_delay

Weighted = list[tuple[float, Trained]]


def weighted(search: Search) -> Weighted:
    """The plausible models that can be averaged with the best, and their weights.

    They share its initial conditions and its numbers of integrators and unstable modes. The average
    has its members' shortest delay, so earlier models go if they weigh little or add a zero tap.
    """
    best, settings = search.best, search.settings
    for number, delay in enumerate(best.structure.delays):
        if _first_tap_is_zero(search, best, number):
            later = with_delay(search, best, number, delay + 1)
            if later and search.score(later) > search.score(best) - settings.plausible:
                best = later

    def family(trained: Trained) -> tuple[str, int, int]:
        model = trained.model
        return trained.structure.start, model.integrators, model.unstable_modes

    def weighed(models: list[Trained]) -> Weighted:
        log_odds = (search.score(model) - search.score(best) for model in models)
        odds = [math.exp(each / settings.temperature) for each in log_odds]
        return [(each / sum(odds), model) for each, model in zip(odds, models, strict=True)]

    others = (model for model in search.plausible() if kind_of(model) != kind_of(best))
    kept = [best, *(model for model in others if family(model) == family(best))]
    for number, delay in enumerate(best.structure.delays):
        while early := [each for each in weighed(kept) if each[1].structure.delays[number] < delay]:
            leader = early[0][1]
            is_adjacent = leader.structure.delays[number] == delay - 1
            only_adds_zero = is_adjacent and _first_tap_is_zero(search, leader, number)
            if only_adds_zero or sum(weight for weight, _ in early) < settings.early_weight:
                break
            delay = max(model.structure.delays[number] for _, model in early)
        kept = [model for model in kept if model.structure.delays[number] >= delay]
    return weighed(kept[: settings.averaged])


def _first_tap_is_zero(search: Search, trained: Trained, number: int) -> bool:
    """Whether an input's first tap is plainly zero, and the next plainly is not.

    A mode may start as it crosses zero, and the evidence cannot tell that from a lag later.
    """
    if search.space.delay[number] is not None:
        return False
    found = search.dense(trained)
    table = torch.column_stack([found.mean, found.root])
    taps = found.response(found.observation.inputs[number], table)[:2]
    deviations, (first, second) = taps[:, 1:].norm(dim=-1), taps[[0, -1], 0].abs()
    # Lags in series are sure even of a negligible tap.
    is_zero = first < 3 * deviations[0] or first < second / 100
    return bool(is_zero and second > search.settings.sharp_onset * deviations.max())
