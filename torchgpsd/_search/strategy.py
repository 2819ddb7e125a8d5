"""The course of a search: where it starts, and the order of its moves.

Plant and noise compete for the same part of the output, so the order in which they are learned
matters. Where the noise is coloured, the search therefore runs in branches that start differently,
and their models compete in the end.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import product

from torchgpsd._inference.model import Model
from torchgpsd._inference.training import Trained
from torchgpsd._observations.observation import Feature
from torchgpsd._observations.structure import Structure
from torchgpsd._search import proposals, sharing
from torchgpsd._search.autoregression import marginal_poles
from torchgpsd._search.classic import dc_starts, tc_starts
from torchgpsd._search.growth import add_best, add_terms, grow, try_echo
from torchgpsd._search.noise_moves import (
    gain_of_colour,
    refine_integrators,
    refine_level,
    refine_noise,
    refine_slow_modes,
    seems_coloured,
    try_levels,
    whiten_noise,
    with_integrator,
)
from torchgpsd._search.search import Search
from torchgpsd._search.series_moves import try_series
from torchgpsd._search.structure_moves import (
    possible_starts,
    refine_delays,
    refine_start,
    refine_taps,
    with_delay,
)
from torchgpsd._search.structures import first_structure
from torchgpsd._terms.cluster import ClusterTerm
from torchgpsd._terms.mode import ModeTerm
from torchgpsd._terms.term import Group

_STRONG = 8.0  # an amplitude to start from, for a term that is known to be needed


def _first_delays(search: Search) -> list[tuple[int, ...]]:
    """The earliest delays that are not negative, and those that correlations suggest."""
    causality, given = search.causality, search.space.delay
    guesses = [max(each, 0) for each in causality.earliest], causality.other_delay
    return [
        tuple(g if d is None else d for g, d in zip(own, given, strict=True)) for own in guesses
    ]


def open_search(search: Search) -> None:
    """Try TC at each start and likely dead time, and DC from the best, under white noise."""
    data, space = search.data, search.space
    for delays in dict.fromkeys(_first_delays(search)):
        for start in possible_starts(data, space):
            structure = first_structure(data, space, delays, start)
            starts = [replace(model, noise=space.first_noise) for model in tc_starts(structure)[1:]]
            for _ in range(space.integrators or 0):
                starts = [_integrating(model, structure) for model in starts]
            try_levels(search, search.visit(structure, starts))
    pilot = search.best
    search.opening = pilot.structure
    # TC shrinks a slow response, and in a loop the noise model would take up what it leaves out.
    keeps_tc = space.kernel == "tc" and not search.causality.in_a_loop
    if keeps_tc or (data.step is not None and not space.learns_density):
        return
    model = pilot.model
    for place, term in enumerate(model.terms if space.learns_density else ()):
        if isinstance(term, ClusterTerm) and term.of_plant:
            model = model.replaced(place, replace(term, log_onset=search.settings.background_onset))
    untied = [search.visit(pilot.structure, dc_starts(model, angle)) for angle in (0.0, math.pi)]
    if pilot.structure.taps != space.lags and search.score(untied[1]) < search.score(pilot):
        untied.pop()  # it may have given up on a late response, and would ask for no more taps
    search.accept(max(untied, key=search.score), alone=True)


def _integrating(model: Model, structure: Structure) -> Model:
    groups = [*range(len(structure.delays)), *[Group.TRANSIENT] * bool(structure.transient)]
    return with_integrator(model, dict.fromkeys(groups, _STRONG), structure.start)


def run_branches(search: Search, known: sharing.KnownPoles) -> None:
    """Search from the opening model, adding terms and changing the model structure."""
    settings, space, opening = search.settings, search.space, search.best
    # Length comes first: a noise model would take the missing tail for a disturbance.
    most_taps = settings.taps_before_modes if space.learns_density else settings.most_taps
    refine_taps(search, most_taps, share=0.25)
    # A measured frequency response has no residual in time that could show the noise to be white.
    is_unsure = seems_coloured(search) or not search.data.head(1)
    starts = _other_starts(search, opening) if is_unsure else ()
    branches = [_plant_first(search, *start, known) for start in starts]
    branches = [branch for branch in branches if branch.best.model.covers(len(space.delay))]
    search.allow(settings.second_opinion)
    white = [branch.best_score for branch in branches if branch.best.model.noise.is_white]
    if space.learns_density and white:
        add_terms(search, search.best, proposals.clusters)  # the colour was the plant's
    is_beaten = max(white, default=-math.inf) > search.best_score + settings.abandon_margin
    if branches and search.affords_noise(search.best) and not is_beaten:
        search.allow(settings.second_opinion)
        search.make(refine_noise)

    branches = sorted([search, *branches], key=lambda branch: -branch.best_score)
    least_score = branches[0].best_score - settings.abandon_margin
    for branch in [branch for branch in branches if branch.best_score > least_score]:
        share = settings.leading_share if branch is branches[0] else settings.second_opinion
        branch.allow_rest(share)
        explore(branch)
    for branch in branches:
        search.merge(branch)
    while try_echo(search):
        explore(search)
    search.allow_rest(settings.second_opinion)
    refine_slow_modes(search)
    search.allow_rest(settings.second_opinion)
    if space.allows(Feature.MODES):
        add_best(search, opening, proposals.own_densities)  # requested, so whatever the budget
        sharing.try_known_poles(search, known)
        try_series(search)
        _try_swelling(search)
    search.allow_rest(settings.second_opinion / 2)


def _try_swelling(search: Search) -> None:
    """Try a ringing response that builds up slowly, in place of one after a dead time.

    Under a narrow band of input the two look alike, and no walk over delays leads from one to the
    other.
    """
    origin, settings = search.best, search.settings
    pairs = zip(origin.structure.delays, search.space.delay, strict=True)
    delays = tuple(min(delay, 1) if given is None else delay for delay, given in pairs)
    rings = any(getattr(term, "frequency", None) for term in origin.model.terms)
    is_late = search.data.ticks == 1 and sum(origin.structure.delays) > sum(delays) + 2
    if not (settings.swelling and rings and is_late) or origin.model.integrators:
        return
    model, taps = proposals.swelling(search, origin, delays)
    is_small = sum(taps) <= settings.taps_among_modes
    if is_small and search.offer(origin, model, delays=delays, taps=taps) is search.best:
        explore(search)


def try_known_model(search: Search, known: sharing.KnownPoles) -> bool:
    """Start from the other outputs' poles. Returns whether they, or more, leave only noise."""
    assert known.latest is not None
    structure, settings = known.latest.structure, search.settings
    pairs = zip(structure.delays, search.causality.earliest, strict=True)
    if any(delay < earliest for delay, earliest in pairs) or not search.data.holds(structure):
        return False
    search.visit(structure, [sharing.like_the_last(known)])
    if not sharing.uses_most(search):
        return False
    search.effort.budget *= settings.known_share
    for number, delay in enumerate(_first_delays(search)[0]):
        if delay < structure.delays[number]:
            with_delay(search, search.best, number, delay)
    refine_start(search)
    while search.affords():
        (resonant, *_), real = search.scan(origin := search.best).poles
        if max(resonant.gain, real.gain) < settings.significant / 2 + len(structure.delays):
            break
        if add_best(search, origin, proposals.modes) is not search.best:
            break
    add_best(search, search.best, proposals.backgrounds)
    refine_delays(search)  # only now, or a later delay would hide what the known poles lack
    if not search.affords():
        return True  # a search from nothing would get less far
    before = search.best_score
    refine_noise(search)
    whiten_noise(search)
    return search.best_score < before + settings.decisive


def modes_alone(search: Search) -> Trained:
    """Fit modes without a background, quickly, from the opening model."""
    origin = search.best
    branch = _plant_first(search, origin, Model((), origin.model.noise), sharing.KnownPoles({}))
    add_terms(branch, branch.best, proposals.modes)
    return branch.best if branch.best.model.terms else origin


def _other_starts(search: Search, opening: Trained) -> Iterator[tuple[Trained, Model]]:
    """Starts for other branches: no plant, and an ARX model's integrators and unstable poles."""
    learns, settings = search.space.allows(Feature.MODES), search.settings
    origin = opening if learns else search.best
    plain = origin.model.keeping(lambda term: not (learns and term.background))
    if learns and settings.modal_branch:
        yield origin, plain
    if settings.arx_branch and (marginal := _with_marginal_poles(search, plain, origin)) != plain:
        yield origin, marginal


def _plant_first(
    search: Search, origin: Trained, model: Model, known: sharing.KnownPoles
) -> Search:
    """A branch that adds modes under white noise while they gain more than coloured noise would."""
    branch = search.branch(origin, model)
    branch.allow(search.settings.second_opinion)
    if not branch.space.learns_density:
        return branch
    start = branch.best
    groups = tuple(dict.fromkeys(block.group for block in start.observation.driven))
    if ringing := [term for term in known.modes(groups, 0.0) if term.rings]:
        branch.revisit(start, model.added(*ringing))
    for delays in dict.fromkeys([origin.structure.delays, _first_delays(branch)[0]]):
        add_best(branch, branch.revisit(start, delays=delays), proposals.modes)
    while branch.best is not start and branch.affords():
        add_best(branch, start := branch.best, proposals.modes)
        search.modal = branch.best
        fewer = start
        if (delays := branch.best.structure.delays) != start.structure.delays:
            fewer = branch.revisit(start, delays=delays)  # their gain is not the mode's
        if branch.best_score - branch.score(fewer) < gain_of_colour(branch, fewer):
            break
    if branch.best.model.covers(len(branch.space.delay)):
        branch.allow(search.settings.second_opinion)
        branch.make(refine_noise)
        found = branch.best  # its resonances may have stood in for the colour that it now has
        real = found.model.keeping(lambda term: not (isinstance(term, ModeTerm) and term.rings))
        if real != found.model and not found.model.noise.is_white:
            branch.offer(found, real)
        add_terms(branch, branch.best, proposals.modes)
    return branch


def _with_marginal_poles(search: Search, model: Model, origin: Trained) -> Model:
    space = search.space
    if not space.allows(Feature.UNSTABLE):
        return model
    groups = (*range(len(space.delay)), Group.FINAL)
    for exponent in marginal_poles(search.data, int(search.causality.in_a_loop)):
        if abs(exponent) * origin.observation.samples < 3:
            if space.integrators is None and model.integrators < 2:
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
    return model


def explore(search: Search) -> None:
    """Add terms and refine the structure in turn, while that pays."""
    settings, learns = search.settings, search.space.learns_density
    first_taps, later_taps = settings.taps_before_modes, settings.taps_among_modes
    _refine(search, first_taps if learns else settings.most_taps)
    for _ in range(settings.rounds):
        if learns:
            grow(search)
        if not _refine(search, later_taps if learns else settings.most_taps):
            break
    refine_taps(search, settings.most_taps, share=1.0)  # for a long response that is no few modes


def _refine(search: Search, most_taps: int) -> bool:
    """Refine each option on "auto" except the prior. Returns whether the score rose much."""
    before = search.best_score
    search.make(refine_noise)
    whiten_noise(search)
    refine_integrators(search)
    refine_taps(search, most_taps)
    search.make(refine_start, search.settings.significant)
    search.make(refine_delays)
    search.make(refine_level)
    return search.best_score > before + search.settings.progress


def try_neighbours(search: Search) -> None:
    """Visit the best model's neighbours, so that the average holds what the data cannot exclude."""
    for _ in range(search.settings.neighbour_rounds):
        origin = search.best
        for model in list(proposals.neighbours(search, origin)):
            if search.affords():
                search.offer(origin, model)
        context = search.context(search.best)
        if any(isinstance(t, ModeTerm) and t.is_endless(context) for t in context.terms):
            refine_integrators(search)
        best = search.best
        for (number, delay), side in product(enumerate(best.structure.delays), (-1, 1)):
            if search.space.delay[number] is None and search.affords():
                with_delay(search, best, number, delay + side)
        if search.best is origin:
            break
