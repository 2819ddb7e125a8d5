"""Keeping a structure and a model in step with each other."""

import math
from dataclasses import replace

from torchgpsd._inference.model import Model
from torchgpsd._observations.observation import Data, Observation
from torchgpsd._observations.structure import TRANSIENT, Structure
from torchgpsd._search.settings import Settings
from torchgpsd._terms.cluster import ClusterTerm
from torchgpsd._terms.mode import IntegratorTerm, ModeTerm
from torchgpsd._terms.term import TapTerm, Term

_SHORT_DEAD_TIME = 32  # which a transient covers; the outputs within a longer one are set aside


def integrators(model: Model) -> int:
    return sum(isinstance(t, IntegratorTerm) and max(t.groups) >= 0 for t in model.terms)


def unstable_modes(model: Model) -> list[ModeTerm]:
    return [term for term in model.terms if isinstance(term, ModeTerm) and term.unstable]


def completed(
    data: Data, structure: Structure, model: Model | None, settings: Settings
) -> Structure:
    """With taps for just those inputs whose prior needs them, and the means to deal with the start.

    An unknown start gets a transient, after any long dead time. Where that would take too many
    taps and samples are plenty, the outputs that it would touch are set aside instead.
    """
    longest, delays = max(data.lengths), structure.delays
    taps = tuple(
        (count or lags or min(settings.first_taps, longest) - min(delay, 0))
        * (model is None or any(isinstance(t, TapTerm) and n in t.groups for t in model.terms))
        for n, (count, lags, delay) in enumerate(
            zip(structure.taps, structure.lags, delays, strict=True)
        )
    )
    structure = replace(structure, taps=taps, skip=0, transient=0)
    ends = zip(delays, taps, structure.lags, strict=True)
    end = max(delay + (lags or max(count, 1)) for delay, count, lags in ends)
    if structure.start != "unknown" or (end < 1 and all(structure.lags)):
        return structure
    skip = max(max(delays) - _SHORT_DEAD_TIME, 0) // _SHORT_DEAD_TIME * _SHORT_DEAD_TIME
    transient = max(min(end - skip, longest // 3), 1)  # longer, it would mimic noise
    plenty = 2 * sum(min(end, length) for length in data.lengths) < sum(data.lengths)
    if transient * len(data.lengths) > settings.most_transient_taps and plenty:
        return replace(structure, skip=end)
    return replace(structure, skip=skip, transient=transient)


def carried(model: Model, old: Observation, data: Data, structure: Structure) -> Model:
    """A model of an `old` observation in the units of a new one, with a transient if that has."""
    scales = zip(data.units(structure).inputs, old.units.inputs, strict=True)
    shifts = {group: 2 * math.log(new / before) for group, (new, before) in enumerate(scales)}
    terms: list[Term] = []
    for term in model.terms:
        pairs = zip(term.groups, term.amplitudes, strict=True)
        amplitudes = {group: value + shifts.get(group, 0.0) for group, value in pairs}
        if not structure.transient:
            amplitudes.pop(TRANSIENT, None)
        elif isinstance(term, ModeTerm) and not term.unstable:
            amplitudes.setdefault(TRANSIENT, max(amplitudes.values()) - term.log_decay)
        elif isinstance(term, IntegratorTerm) and max(term.groups) >= 0:
            amplitudes.setdefault(TRANSIENT, max(amplitudes.values()))
        if amplitudes:
            groups, values = zip(*amplitudes.items(), strict=True)
            terms.append(replace(term, groups=groups, amplitudes=values))
    if structure.transient and not any(term.groups == (TRANSIENT,) for term in terms):
        terms.append(_transient_like(terms, structure.transient))
    return replace(model, terms=tuple(terms))


def _transient_like(terms: list[Term], taps: int) -> ClusterTerm:
    """A background for the free response, like the strongest of the inputs'."""
    strength, log_decay = (
        max((max(t.amplitudes) for t in terms), default=0.0) + 1,
        math.log(2 / taps),
    )
    backgrounds = [term for term in terms if isinstance(term, ClusterTerm) and term.background]
    if not backgrounds:
        return ClusterTerm.tc(TRANSIENT, strength, log_decay)
    like = max(backgrounds, key=lambda term: term.amplitudes)
    tc = ClusterTerm.tc(TRANSIENT, strength, max(like.log_decay, log_decay))
    return tc if like.tied else tc.freed(log_width=like.log_width)
