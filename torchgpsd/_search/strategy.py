"""The course of a search: where it starts, and the order of its moves.

Plant and noise compete for the same part of the output, so the order in which they are learned
matters. Where the noise is coloured, the search therefore runs in lines that start differently,
and their models compete in the end.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import chain

from torchgpsd._inference.model import Model
from torchgpsd._inference.training import Trained
from torchgpsd._noise.model import Noise
from torchgpsd._observations.structure import FINAL, TRANSIENT, Structure
from torchgpsd._search import proposals
from torchgpsd._search.autoregression import marginal_poles
from torchgpsd._search.classic import dc_starts, tc_starts
from torchgpsd._search.noise_moves import (
    refine_integrators,
    refine_level,
    refine_noise,
    with_integrator,
)
from torchgpsd._search.search import Search
from torchgpsd._search.structure_moves import (
    possible_starts,
    refine_delays,
    refine_start,
    refine_taps,
)
from torchgpsd._search.structures import completed, integrators
from torchgpsd._terms.cluster import ClusterTerm
from torchgpsd._terms.mode import ModeTerm

Proposer = Callable[[Search, Trained], Iterator[list[Model]]]
_STRONG = 8.0  # an amplitude to start from, for a term that is known to be needed


def open_search(search: Search) -> None:
    """Try TC at each start and likely dead time, and DC from the best, under white noise."""
    data, options, causality = search.data, search.options, search.causality
    noise = Noise(drift=-5.0) if options.drift else Noise()
    first = tuple(max(each, 0) for each in causality.earliest)
    for guess in dict.fromkeys([first, causality.other_delay]):
        delays = tuple(
            g if given is None else given for g, given in zip(guess, options.delay, strict=True)
        )
        for start in possible_starts(search):
            structure = Structure(delays, (0,) * len(delays), options.lags, start, options.offset)
            structure = completed(data, structure, None, search.settings)
            starts = [replace(model, noise=noise) for model in tc_starts(structure)[1:]]
            for _ in range(options.integrators or 0):
                starts = [_integrating(model, structure) for model in starts]
            search.visit(structure, starts, rough=True)
    search.stages[:] = [pilot := search.best]
    if options.kernel == "tc":
        return
    model = pilot.model
    for place, term in enumerate(model.terms if options.learns_density else ()):
        if isinstance(term, ClusterTerm) and term.groups[0] >= 0:
            model = model.replaced(place, replace(term, log_onset=search.settings.background_onset))
    untied = [search.visit(pilot.structure, dc_starts(model, angle)) for angle in (0.0, math.pi)]
    if None in options.lags and search.score(untied[1]) < search.score(pilot):
        untied.pop()  # it may have given up on a late response, and would ask for no more taps
    search.accept(max(untied, key=search.score), alone=True)


def _integrating(model: Model, structure: Structure) -> Model:
    groups = [*range(len(structure.delays)), *[TRANSIENT] * bool(structure.transient)]
    return with_integrator(model, dict.fromkeys(groups, _STRONG), structure.start)


def run_lines(search: Search) -> None:
    """From the opening to the best model that additions and changes of structure can reach."""
    settings, options = search.settings, search.options
    if not options.learns_density:
        # Length comes first here: a noise model would take the missing tail for a disturbance.
        refine_taps(search, settings.most_taps, share=0.25)
    plain = search.fork(replace(options, noise="white", drift=options.drift or False))
    refine_noise(search)
    lines = []
    if not search.best.model.noise.is_white:
        lines += _arx_lines(search)
        if options.learns_density and settings.white_line:
            lines.append(plain)
    for number, line in enumerate([*lines, search]):
        # Each line may take an equal share of what is left.
        spent = search.effort.spent / search.effort.budget
        line.limit = spent + max(1 - spent, 0.3) / (len(lines) + 1 - number)
        if line is plain:
            _grow_under_white_noise(line)
            line.options = options
            search.stages.append(line.best)
        explore(line)
    for line in lines:
        search.merge(line)
    search.limit = max(search.effort.spent / search.effort.budget + 0.15, 1.0)


def _arx_lines(search: Search) -> list[Search]:
    """A line with the integrators or unstable poles of an ARX model, if it has any."""
    options, origin = search.options, search.best
    if not (search.settings.arx_line and options.allows(None) and search.data.has_readings):
        return []
    model, groups = origin.model, (*range(len(options.delay)), FINAL)
    for exponent in marginal_poles(search.data, int(search.causality.in_a_loop)):
        if abs(exponent) * origin.observation.samples < 3:
            if options.integrators is None and integrators(model) < 2:
                model = _integrating(model, origin.structure)
        elif exponent.real > 0:
            mode = ModeTerm(
                groups=groups,
                amplitudes=(_STRONG,) * len(groups),
                log_decay=math.log(exponent.real),
                frequency=exponent.imag or None,
                unstable=True,
            )
            model = model.added(mode)
    if model is origin.model:
        return []
    line = search.fork()
    line.accept(line.visit(origin.structure, [model]), alone=True)
    return [line]


def _grow_under_white_noise(search: Search) -> None:
    """Fit what is prominent as if the noise were white. A noise model could hide it."""
    settings = search.settings
    needed = settings.prominent * search.best.observation.samples
    refine_taps(search, settings.taps_before_modes)
    _add_terms(search, search.best, proposals.modes, needed=needed)


def explore(search: Search) -> None:
    settings, learns = search.settings, search.options.learns_density
    _refine(search, settings.taps_before_modes if learns else settings.most_taps)
    for _ in range(settings.rounds):
        if learns:
            _grow(search)
        if not _refine(search, settings.taps_among_modes if learns else settings.most_taps):
            break
    refine_taps(search, settings.most_taps, share=1.0)  # for a long response that is no few modes


def _refine(search: Search, most_taps: int) -> bool:
    """One round over all that is on "auto" but the prior. Returns whether it changed much."""
    before = search.score(search.best)
    refine_noise(search)
    _prune(search)
    refine_integrators(search)
    refine_taps(search, most_taps)
    refine_start(search)
    refine_delays(search)
    refine_level(search)
    return search.score(search.best) > before + search.settings.progress


def _prune(search: Search) -> None:
    """Drop the terms that have lost their job, to the noise model or to other terms."""
    origin = search.best
    if not search.options.learns_density or not search.affords():
        return
    model, significances = origin.model, search.conditioned(origin).significances()
    for place, term in reversed(list(enumerate(model.terms))):
        is_idle = significances[place] < search.settings.idle and max(term.groups) >= 0
        if is_idle and isinstance(term, ClusterTerm | ModeTerm):
            fewer = model.replaced(place)
            model = fewer if fewer.covers(len(search.options.delay)) else model
    if model is not origin.model:
        search.revisit(origin, model)


def _grow(search: Search) -> None:
    """Add modes alone, and then whatever pays: a cluster added early would swallow nearby modes."""
    origin = search.best
    _add_terms(search, origin, proposals.modes, patience=1)
    if search.best is not origin and search.affords(search.settings.growth_share):
        for starts in list(_broad_terms(search, origin)):
            search.visit(origin.structure, starts)
    _add_terms(
        search, search.best, lambda *each: chain(proposals.modes(*each), _broad_terms(*each))
    )


def _broad_terms(search: Search, trained: Trained) -> Iterator[list[Model]]:
    return chain(proposals.clusters(search, trained), proposals.own_densities(search, trained))


def _add_terms(
    search: Search, trained: Trained, propose: Proposer, patience: int = 0, needed: float = 0.0
) -> None:
    """Take the best proposal, step by step. Some may lose, since two modes can pay together."""
    settings, losses, record = search.settings, 0, search.score(trained)
    while losses <= patience and search.affords(settings.growth_share):
        if len(trained.model.terms) >= settings.most_terms:
            return
        trials = [search.visit(trained.structure, each) for each in list(propose(search, trained))]
        if not trials:
            return
        gain = search.score(trained := max(trials, key=search.score)) - record
        if gain < -settings.hopeless:
            return
        if (
            gain > settings.decisive
            and trained is search.best
            and _is_slow(trained, settings.first_taps)
        ):
            refine_delays(search)  # or further modes would imitate a dead time that no tap reaches
            trained = search.best
        losses = 0 if gain > needed else losses + 1
        record = max(record, search.score(trained))


def _is_slow(trained: Trained, lags: int) -> bool:
    """Whether the newest term is a mode that takes more than these lags to rise and fall."""
    term = trained.model.terms[-1]
    return isinstance(term, ModeTerm) and term.rate * lags < 1


def try_neighbours(search: Search) -> None:
    """Visit the best model's neighbours, so that the average holds what the data cannot exclude."""
    for _ in range(search.settings.neighbour_rounds):
        origin = search.best
        for model in list(proposals.neighbours(search, origin)):
            if search.affords():
                search.revisit(origin, model)
        if search.best is origin:
            break
