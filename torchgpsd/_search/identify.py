"""From the data of one output to the models that explain it."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import torch

from torchgpsd._inference.training import Trained
from torchgpsd._observations.compressed import CompressedData
from torchgpsd._observations.lines import LineData
from torchgpsd._observations.observation import Data
from torchgpsd._observations.sampled import SampledData
from torchgpsd._progress import Progress
from torchgpsd._search import effort, long_records, sharing, strategy
from torchgpsd._search.causality import Causality
from torchgpsd._search.line_noise import LineNoise
from torchgpsd._search.options import Options
from torchgpsd._search.screening import Screen
from torchgpsd._search.search import Search, Tried, kind_of, kind_of_prior
from torchgpsd._search.structure_moves import refine_taps, with_delay
from torchgpsd._search.structures import integrators, unstable_modes
from torchgpsd._search.validation import cross_validate


@dataclass(frozen=True)
class Outcome:
    """What a search has found.

    Attributes:
        members: The models to average and their weights, most probable first.
        log: The best model of each kind that was tried, with its weight.
        was_overruled: Whether held-out samples chose the model, against the evidence.
        codes: For each experiment, what `readings.classify` made of each sample.
    """

    members: list[tuple[float, Trained]]
    causality: Causality | None = None
    log: list[tuple[Tried, float]] = field(default_factory=list)
    was_overruled: bool = False
    codes: Sequence[np.ndarray] = ()


class _Searched(NamedTuple):
    """A search of the `whole` data of an output, or of a pilot, and what screened those."""

    whole: Data
    is_pilot: bool
    screen: Screen | LineNoise
    search: Search


def identify(data: Data, options: Options, progress: Progress) -> Outcome:
    """Search all that is on "auto". For a given kernel, the models are TC or DC pilots."""
    return next(identify_outputs([data], options, progress))


def identify_outputs(
    outputs: Sequence[Data], options: Options, progress: Progress
) -> Iterator[Outcome]:
    """The same for several outputs of one system, which may share poles."""
    known, found, models = sharing.Known({}), [], []
    for data in progress.over(outputs, "outputs") if len(outputs) > 1 else outputs:
        found.append(_searched(data, options, known, progress))
        if len(outputs) > 1 and options.learns_density and options.settings.sharing:
            known, model = sharing.learn(known, found[-1].search)
            models.append(model)
        found[-1].search.release()
    sharing.pool([each.search for each in found], models, known)
    while found:
        yield _concluded(*found.pop(0), progress)


def _screen(data: Data, options: Options) -> Screen | LineNoise:
    return LineNoise(data) if isinstance(data, LineData) else Screen(data, options)


def _searched(data: Data, options: Options, known: sharing.Known, progress: Progress) -> _Searched:
    settings, stages = options.settings, iter(progress.over(range(3), "searching"))
    next(stages)
    samples = settings.pilot_samples if options.learns_density else settings.kernel_pilot_samples
    pilot = long_records.pilot_of(data, samples)
    if known.poles and (quick := _by_known_poles(pilot, options, known)):
        return _Searched(data, pilot is not data, *quick)
    screen = _screen(pilot, options)
    search = _opened(screen.data, options)
    for _ in range(settings.screening_rounds):
        if not screen.update(search, is_rough=True):
            break
        search = _opened(screen.data, options)
    next(stages)
    strategy.run_lines(search, known)
    next(stages)
    for _ in range(settings.screening_rounds // 2):  # a better model sees smaller faults
        if not screen.update(search):
            break
        strategy.explore(search := _moved(search, screen.data))
    next(stages, None)
    return _Searched(data, pilot is not data, screen, search)


def _by_known_poles(
    data: Data, options: Options, known: sharing.Known
) -> tuple[Screen | LineNoise, Search] | None:
    """A search that starts from the last output's model, if it ends near there too."""
    screen = _screen(data, options)
    search = Search(screen.data, options, Causality.of(screen.data, options))
    if not strategy.try_known_model(search, known):
        return None
    if screen.update(search):
        search = Search(screen.data, options, search.causality)
        if not strategy.try_known_model(search, known):
            return None
    return screen, search


def _concluded(
    data: Data, is_pilot: bool, screen: Screen | LineNoise, search: Search, progress: Progress
) -> Outcome:
    options = search.options
    refine_taps(search, search.settings.most_taps * len(options.delay), share=None)
    if options.learns_density:
        strategy.try_neighbours(search)
    simpler = cross_validate(search) if options.noise == "auto" else None
    if simpler is None:
        _polish(search)
    else:
        search.accept(simpler, alone=True)
    if is_pilot:
        screen = Screen(data, options)
        search = _on_whole_record(search, screen, simpler is None, progress)
    members = _weighted(search) if options.learns_density and not simpler else [(1.0, search.best)]
    weights = {kind_of(trained): weight for weight, trained in members}
    log = [(tried, weights.get(kind, 0.0)) for kind, tried in search.log.items()]
    log.sort(key=lambda each: (-each[1], -each[0].score))
    return Outcome(members, search.causality, log, simpler is not None, screen.codes)


def _opened(data: Data, options: Options) -> Search:
    search = Search(data, options, Causality.of(data, options))
    strategy.open_search(search)
    return search


def _polish(search: Search) -> None:
    """Train the best model to its optimum, together with its noise."""
    settings = search.settings
    search.tighten()
    if _is_trained(search.best) and not search.affords():
        return
    for _ in range(settings.rounds):
        search.allow(settings.second_opinion)
        search.accept(search.revisit(search.best, remember=False))
        if _is_trained(search.best):
            return


def _is_trained(trained: Trained) -> bool:
    return trained.converged and trained.parameters.noise_entries == len(trained.model.noise.values)


def _moved(search: Search, data: Data) -> Search:
    """A search on other data that starts from the best model, and from its likeliest rivals."""
    moved, settings = Search(data, search.options, search.causality), search.settings
    moved.densities, moved.opening = search.densities, search.opening
    moved.modal, moved.series = search.modal, search.series
    cost = effort.of_evaluation(moved.revisit(search.best))
    moved.effort.budget = moved.effort.spent + max(
        settings.budget / 2, settings.later_evaluations * cost
    )
    priors = {kind_of_prior(search.best)}
    for rival in search.plausible():
        if kind_of_prior(rival) not in priors and moved.affords(settings.second_opinion):
            priors.add(kind_of_prior(rival))
            moved.revisit(rival)
    return moved


def _on_whole_record(pilot: Search, screen: Screen, explores: bool, progress: Progress) -> Search:
    """Take a search from its pilot to all samples, which are compressed if that loses nothing."""
    for _ in range(2):
        screen.update(pilot)
    data, settings = screen.data, pilot.settings
    assert isinstance(data, SampledData)

    def noise_variance(search: Search) -> float:
        best = search.best
        return search.conditioned(best).noise_variance * best.observation.units.output**2

    def continued(whole: Data) -> Search:
        search = _moved(pilot, whole)
        if explores:
            strategy.explore(search)
            if search.options.learns_density:
                strategy.try_neighbours(search)
            _polish(search)
        return search

    window = long_records.window_for(pilot.best, spare=2)
    if window is not None and sum(window.widths) <= settings.most_window:
        search = continued(CompressedData.of(data, window, progress))
        is_like_pilot = noise_variance(search) < settings.worse * noise_variance(pilot)
        if is_like_pilot and not long_records.outgrows(search.best, window):
            return search
    return continued(data)


def _weighted(search: Search) -> list[tuple[float, Trained]]:
    """The plausible models that can be averaged with the best, and their weights.

    They start as it does, and are as stable. The delay of the average is that of its earliest
    member, so a model is left out if it begins before nearly all others, or with an idle lag.
    """
    best, settings = search.best, search.settings
    for number, delay in enumerate(best.structure.delays):
        if _begins_idle(search, best, number):
            later = with_delay(search, best, number, delay + 1)
            if later and search.score(later) > search.score(best) - settings.plausible:
                best = later

    def family(trained: Trained) -> tuple[str, int, int]:
        model = trained.model
        return trained.structure.start, integrators(model), len(unstable_modes(model))

    def weighed(models: list[Trained]) -> list[tuple[float, Trained]]:
        odds = [
            math.exp((search.score(m) - search.score(best)) / settings.temperature) for m in models
        ]
        return [(each / sum(odds), model) for each, model in zip(odds, models, strict=True)]

    others = (
        m for m in search.plausible() if kind_of(m) != kind_of(best) and family(m) == family(best)
    )
    kept = [best, *others]
    for number, delay in enumerate(best.structure.delays):
        while early := [each for each in weighed(kept) if each[1].structure.delays[number] < delay]:
            leader = early[0][1]
            is_idle = leader.structure.delays[number] == delay - 1 and _begins_idle(
                search, leader, number
            )
            if is_idle or sum(weight for weight, _ in early) < settings.early_weight:
                break
            delay = max(model.structure.delays[number] for _, model in early)
        kept = [model for model in kept if model.structure.delays[number] >= delay]
    return weighed(kept[: settings.averaged])


def _begins_idle(search: Search, trained: Trained, number: int) -> bool:
    """Whether an input's first tap is plainly zero, and the next plainly is not.

    A mode may start as it crosses zero, and the evidence cannot tell that from a lag later.
    """
    if search.options.delay[number] is not None:
        return False
    found = search.conditioned(trained)
    table = torch.column_stack([found.mean, found.root])
    taps = found.response(found.observation.inputs[number], table)[:2]
    deviations, (first, second) = taps[:, 1:].norm(dim=-1), taps[[0, -1], 0].abs()
    # Lags in series are sure even of a negligible tap.
    is_zero = first < 3 * deviations[0] or first < second / 100
    return bool(is_zero and second > search.settings.sharp_onset * deviations.max())
