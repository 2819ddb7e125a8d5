"""What only an uneven clock needs: dead times between steps, and panels that suit a kernel."""

import math
from dataclasses import replace
from typing import cast

from torch import Tensor

from torchgpsd._inference.regression import Regression
from torchgpsd._inference.training import Trained, train
from torchgpsd._observations.irregular import IrregularData
from torchgpsd._observations.panels import Panels
from torchgpsd._search.search import Search
from torchgpsd._terms.kernel import KernelTerm
from torchgpsd._terms.term import TapTerm

_TICKS = 8  # in a step; a dead time is found to one of them
_FIRST_PANELS, _MOST_MOVES = 48, 4
_REACH = 8  # record lengths to which a kernel is followed, should it last that long
_TOLERANCE, _LEAST_GAIN = 5e-3, 2.0  # nats


def with_fine_dead_times(coarse: Search) -> IrregularData:
    """The data with their dead times refined from whole steps to the most probable fraction.

    A broad term hides a dead time that is a little off, so the modes are also tried without it.
    """
    origin = coarse.best
    data, delays = cast(IrregularData, origin.observation.data), origin.structure.delays
    earliest = tuple(max(each - 1, 0) for each in data.dead_times(delays))
    data = replace(data, shifts=earliest, tick=1 / _TICKS)
    search = Search(data, coarse.space, coarse.causality)
    modes = origin.model.keeping(lambda term: not (isinstance(term, TapTerm) and term.of_plant))
    models = [origin.model, modes][: 1 + (modes != origin.model and modes.covers(len(delays)))]

    def merit(trained: Trained) -> float:
        late = sum(map(bool, data.dead_times(trained.structure.delays)))
        return trained.log_evidence - trained.occam - search.settings.delay_odds * late

    delays = tuple(1 + _TICKS * bool(shift) for shift in data.shifts)
    ticks = range(1, 5 * _TICKS // 2)
    for number in [*range(len(delays)), *range(len(delays) - 1)]:  # one that is off blurs the rest
        others = [(*delays[:number], each, *delays[number + 1 :]) for each in ticks]
        trials = (search.revisit(origin, m, delays=each) for m in models for each in others)
        delays = max(trials, key=merit).structure.delays
    return replace(data, shifts=tuple(data.dead_times(delays)))


def on_best_panels(trained: Trained) -> tuple[Trained, bool]:
    """Move the panels to where a trained kernel needs them, and double them while that pays.

    Also returns whether more than `max_panels` would pay.
    """
    data, structure = cast(IrregularData, trained.observation.data), trained.structure

    def on(panels: Panels) -> Trained:
        observation = replace(data, panels=panels).observe(structure)
        regression = Regression(observation, trained.model.noise)
        return train(regression, [trained.model], _TOLERANCE, False, True)

    def covariance(lags: Tensor) -> Tensor:
        """The prior covariance of the sum of all responses."""
        total = lags.new_zeros(*lags.shape, lags.shape[-1])
        blocks = {block.group: block for block in trained.observation.blocks}
        for term in trained.model.terms:
            if isinstance(term, KernelTerm):
                raws = lags.new_tensor([term.raws])
                power = term.unscaled(raws, blocks[term.groups[0]].lags)[1]
                own = term.function.covariance(raws, lags.unsqueeze(-1) * data.step)[0]
                total += own * math.exp(term.amplitudes[0]) / power
        return total

    def adapted(count: int) -> Panels:
        return Panels.adapted(covariance, 1.0, _REACH * max(data.lengths), count, data.grids[0])

    count = min(_FIRST_PANELS, data.max_panels)
    trained = on(panels := adapted(count))
    for _ in range(_MOST_MOVES):
        new = adapted(count)
        missed = new.errors(covariance).sum() / panels.errors(covariance).sum()
        if not missed < 0.8 and new.edges[-1] <= panels.edges[-1]:
            break
        trained = on(panels := new)
    while True:
        is_full = count == data.max_panels
        count = 2 * count if is_full else min(2 * count, data.max_panels)
        if len((new := adapted(count)).widths) <= len(panels.widths):
            return trained, False
        finer = on(new)
        if not (pays := finer.log_evidence > trained.log_evidence + _LEAST_GAIN) or is_full:
            return trained, pays
        trained, panels = finer, new
