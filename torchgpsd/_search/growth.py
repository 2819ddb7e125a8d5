"""Forward selection: adding terms to a prior, one at a time, while the score improves."""

import math
from collections.abc import Callable, Iterator
from itertools import chain

from torchgpsd._inference import matrix_free
from torchgpsd._inference.model import Model
from torchgpsd._inference.training import Trained
from torchgpsd._observations.observation import Feature
from torchgpsd._search import proposals
from torchgpsd._search.search import Search
from torchgpsd._search.structure_moves import refine_delays
from torchgpsd._terms.echo import EchoTerm
from torchgpsd._terms.mode import ModeTerm

_BEFORE_PEAK = 6  # samples before its largest tap at which an echo may begin
Proposer = Callable[[Search, Trained], Iterator[list[Model]]]


def grow(search: Search) -> None:
    """Add modes first, and then any term: a cluster added early would absorb nearby modes."""
    origin = search.best
    if not search.space.allows(Feature.MODES):
        add_terms(search, origin, proposals.onsets)
        return
    if pooled := proposals.pooled_modes(origin.model, least=4):
        search.visit(origin.structure, [pooled])
    add_terms(search, search.best, proposals.modes, patience=1)
    if search.best is not origin and search.affords(search.settings.growth_share):
        for starts in list(_broad_terms(search, origin)):
            search.visit(origin.structure, starts)
    add_terms(search, search.best, lambda *each: chain(proposals.modes(*each), _broad_terms(*each)))


def _broad_terms(search: Search, trained: Trained) -> Iterator[list[Model]]:
    kinds = proposals.backgrounds, proposals.clusters, proposals.own_densities
    return chain.from_iterable(propose(search, trained) for propose in kinds)


def add_terms(search: Search, trained: Trained, propose: Proposer, patience: int = 0) -> None:
    """Add the best proposal repeatedly. Allow `patience` losses, as two modes may gain together."""
    settings, losses, best = search.settings, 0, search.score(trained)
    while losses <= patience and search.affords(settings.growth_share):
        larger = add_best(search, trained, propose)
        if larger is None or (gain := search.score(trained := larger) - best) < -settings.hopeless:
            return
        losses, best = 0 if gain > 0 else losses + 1, best + max(gain, 0)


def add_best(search: Search, trained: Trained, propose: Proposer) -> Trained | None:
    if len(trained.model.terms) >= search.settings.most_terms:
        return None
    trials = [search.visit(trained.structure, each) for each in list(propose(search, trained))]
    larger = max(trials, key=search.score, default=None)
    is_decisive = search.best_score > search.score(trained) + search.settings.decisive
    if (
        larger is search.best
        and is_decisive
        and _misses_the_delay(larger, len(trained.model.terms))
    ):
        refine_delays(search)  # or further modes would imitate a dead time
        return search.best
    return larger


def _misses_the_delay(trained: Trained, before: int) -> bool:
    """Whether the taps may miss the dead time: it is fractional, or the newest mode is slow.

    A few modes settle a fractional one, so it is looked at only each time that they have doubled.
    """
    term, count = trained.model.terms[-1], len(trained.model.terms)
    is_fractional = trained.observation.data.ticks > 1 and count.bit_length() > before.bit_length()
    is_slow = isinstance(term, ModeTerm) and term.rate * max(*trained.structure.taps, 4) < 1
    return is_slow or is_fractional


def try_echo(search: Search) -> bool:
    """A second path, where a tap beyond all others promises a decisive gain. Returns whether the
    best model has one more. A prior that only decays would leave such a path to the noise."""
    origin, settings = search.best, search.settings
    if not (settings.echoes and search.space.allows(Feature.ECHOES)):
        return False
    taps = origin.structure.taps
    gain, number, peak = search.scan(origin).late_tap([max(n, settings.first_taps) for n in taps])
    if gain < settings.decisive:
        return False
    lag, size = peak - _BEFORE_PEAK, math.log(2 * gain / origin.observation.samples) + 2
    count = min(peak + settings.first_taps // 2, search.space.lags[number] or math.inf)
    taps = (*taps[:number], int(count), *taps[number + 1 :])
    if sum(taps) > matrix_free.FEWEST_TAPS:
        return False
    echo = EchoTerm(
        groups=(number,), amplitudes=(size,), log_decay=-math.log(_BEFORE_PEAK), lag=lag
    )
    echo = echo.freed(log_width=-1.0, log_onset=0.5)
    search.allow_rest(1.0)
    return search.offer(origin, origin.model.added(echo), taps=taps) is search.best
