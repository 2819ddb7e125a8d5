"""Priors worth trying next to a trained one. A proposal is a list of starts of one kind."""

import math
import statistics
from collections.abc import Iterator, Sequence
from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchgpsd._inference.model import Model
from torchgpsd._inference.training import Trained
from torchgpsd._observations.observation import Feature
from torchgpsd._search.custom import kernel_starts, mean_and_variance
from torchgpsd._search.scan import Peak
from torchgpsd._search.search import Search
from torchgpsd._terms.cluster import ClusterTerm
from torchgpsd._terms.kernel import KernelTerm
from torchgpsd._terms.mode import FeedthroughTerm, ModeTerm
from torchgpsd._terms.term import Term

_NEARBY = 0.4  # radians about a spectral peak from which a cluster takes its start
_FEWEST_CYCLES = 30  # cycles in a record; fewer could be a part of any slow disturbance


def mode_at(peak: Peak) -> ModeTerm:
    """The mode at a scan's peak, in every group, since they share the system's poles."""
    groups, amplitudes = zip(*peak.amplitudes.items(), strict=True)
    log_decay, frequency = math.log(peak.decay), peak.frequency or None
    return ModeTerm(groups=groups, amplitudes=amplitudes, log_decay=log_decay, frequency=frequency)


def modes(search: Search, trained: Trained) -> Iterator[list[Model]]:
    """Propose a real mode, feedthrough, or a resonant mode with any others that stand out."""
    (resonant, *others), real = search.scan(trained).poles
    settings, chosen, longest = search.settings, [resonant], max(search.data.lengths)

    def oscillates(peak: Peak) -> bool:
        return peak.frequency > max(10 * peak.decay, _FEWEST_CYCLES * math.tau / longest)

    for peak in filter(oscillates, others) if oscillates(resonant) else ():
        apart = all(abs(peak.frequency - p.frequency) > 6 * (peak.decay + p.decay) for p in chosen)
        plain = peak.gain > max(settings.decisive, resonant.gain / 4, real.gain)
        # Modes that promise more than the whole residual holds explain the same part of it.
        fits = sum(p.gain for p in (peak, *chosen)) < trained.observation.samples / 2
        if plain and apart and fits:
            chosen.append(peak)
    if real.gain > settings.real_promise and len(chosen) == 1:
        yield [trained.model.added(mode_at(real))]
    if search.space.allows(Feature.FEEDTHROUGH) and not any(
        isinstance(t, FeedthroughTerm) for t in trained.model.terms
    ):
        groups = tuple(range(len(search.data.inputs)))
        terms = (FeedthroughTerm(groups=groups, amplitudes=(a,) * len(groups)) for a in (-4, 2, 8))
        yield [trained.model.added(term) for term in terms]
    if resonant.gain > settings.resonant_promise:
        larger = trained.model.added(*map(mode_at, chosen))
        yield [_pooled(larger) if any(term.is_pooled for term in larger.terms) else larger]


def _backgrounds(model: Model) -> dict[int, ClusterTerm]:
    """The inputs' backgrounds, by their place in the model."""
    terms = enumerate(model.terms)
    return {n: t for n, t in terms if isinstance(t, ClusterTerm) and t.background and t.of_plant}


def backgrounds(search: Search, trained: Trained) -> Iterator[list[Model]]:
    """A background for each input that has modes alone."""
    bare = [number for number, taps in enumerate(trained.structure.taps) if not taps]
    if bare:
        log_decay = math.log(3 / search.settings.first_taps)
        onset = search.settings.background_onset
        tc = (replace(ClusterTerm.tc(group, 0.0, log_decay), log_onset=onset) for group in bare)
        terms = [term.freed(log_width=log_decay + 1.5) for term in tc]
        yield [trained.model.added(*(_weaker(t, less) for t in terms)) for less in (-3, 0, 3)]


def clusters(search: Search, trained: Trained) -> Iterator[list[Model]]:
    """A Gaussian cluster for the strongest part of the backgrounds, or a learned onset for one."""
    model, found, settings = trained.model, search.dense(trained), search.settings
    inputs, backgrounds = found.observation.inputs, _backgrounds(model)
    count = sum(isinstance(term, ClusterTerm) and not term.background for term in model.terms)
    if backgrounds and count < settings.clusters_per_input * len(inputs):
        place = max(backgrounds, key=lambda each: found.shares[each].square().sum().item())
        (group,) = backgrounds[place].groups
        response = found.response(inputs[group], found.shares[place, :, None])
        taps = response[: trained.structure.taps[group], 0]
        cluster = _cluster_like(taps / found.noise_variance**0.5, group)
        weakened = (_weaker(backgrounds[place], less) for less in (1.5, 4.0))
        yield [model.replaced(place, term).added(cluster) for term in weakened]
    yield from onsets(search, trained)


def onsets(search: Search, trained: Trained) -> Iterator[list[Model]]:
    """A background whose envelope may rise first, or fall faster than it ends."""
    for place, old in _backgrounds(trained.model).items():
        if "log_onset" not in old.learned and old.amplitudes[0] > search.settings.faint:
            yield [trained.model.replaced(place, old.freed(log_onset=old.log_onset / 2))]


def swelling(
    search: Search, trained: Trained, delays: Sequence[int]
) -> tuple[Model, tuple[int, ...]]:
    """For each input one cluster like its whole response, from an earlier delay; and its taps."""
    responses, terms, counts = search.dense(trained).mean_responses(), [], []
    for group, (old, new) in enumerate(zip(trained.structure.delays, delays, strict=True)):
        response = pad(responses[group], (old - new, 0))
        energies = response.square().cumsum(0)
        bulk = int((energies < 0.999 * energies[-1]).sum())
        count = max(3 * bulk // 2, search.space.first_taps[group], search.settings.first_taps)
        counts.append(min(count, search.space.lags[group] or count))
        terms.append(_cluster_like(response, group))
    others = (term for term in trained.model.terms if not term.of_plant)
    return replace(trained.model, terms=(*terms, *others)), tuple(counts)


def own_densities(search: Search, trained: Trained) -> Iterator[list[Model]]:
    """Each of the user's densities, for each input: beside its background, and in its place."""
    model, found = trained.model, search.dense(trained)
    for function in search.densities:
        kernel_terms = (term for term in model.terms if isinstance(term, KernelTerm))
        taken = [term.groups for term in kernel_terms if term.function is function]
        for place, old in _backgrounds(model).items():
            if old.groups not in taken:
                terms = [
                    KernelTerm(
                        groups=old.groups, amplitudes=old.amplitudes, function=function, raws=raws
                    )
                    for family in kernel_starts(function, found, old, True, [])
                    for raws in family
                ]
                yield [model.replaced(place, _weaker(old, 3.0), term) for term in terms]
                yield [model.replaced(place, term) for term in terms]


def without(model: Model, place: int) -> Model | None:
    """The model without one term, unless all outputs together, or a later integrator, need it."""
    term = model.terms[place]
    is_shared = any(each.label is not None for each in term.findings())
    is_needed = is_shared or (term.integrates and model.integrators > getattr(term, "power", 0) + 1)
    return None if is_needed else model.replaced(place)


def pooled_modes(model: Model, least: int) -> Model | None:
    """The model with its resonant modes pooled; None if they are, or are fewer than `least`."""
    is_new = not any(term.is_pooled for term in model.terms)
    return _pooled(model) if is_new and sum(map(_rings, model.terms)) >= least else None


def neighbours(search: Search, trained: Trained) -> Iterator[Model]:
    """The models that differ from this one by a single change."""
    model, context = trained.model, search.context(trained)
    pooled = any(term.is_pooled for term in model.terms)
    if pooled and sum(map(_rings, model.terms)) > 1:  # which makes one more mode cheaper
        yield _pooled(model.added(mode_at(search.scan(trained).poles[0][0])))
        yield _split(model)
    elif alike := pooled_modes(model, least=2):
        yield alike
    added = [n for n, t in enumerate(model.terms) if not t.background and t.of_plant]
    if len(added) > 1:
        weakest = min(added, key=search.dense(trained).energies().__getitem__)
        if fewer := without(model, weakest):
            yield fewer
    for place, term in enumerate(model.terms):
        for new in term.neighbours(context):
            yield _pooled(model.replaced(place, *new)) if pooled else model.replaced(place, *new)


def _weaker(term: ClusterTerm, less: float) -> ClusterTerm:
    return replace(term, amplitudes=(term.amplitudes[0] - less,))


def _rings(term: Term) -> bool:
    return isinstance(term, ModeTerm) and term.rings and not (term.unstable or term.shared)


def _pooled(model: Model) -> Model:
    terms = (replace(t, pooled=_rings(t)) if isinstance(t, ModeTerm) else t for t in model.terms)
    return replace(model, terms=tuple(terms))


def _split(model: Model) -> Model:
    """Split the mode with the most unusual decay into two close modes of the median decay."""
    modes = {n: t for n, t in enumerate(model.terms) if isinstance(t, ModeTerm) and _rings(t)}
    usual = statistics.median(mode.log_decay for mode in modes.values())
    place = max(modes, key=lambda place: abs(modes[place].log_decay - usual))
    centre, gap = modes[place].frequency or 0.0, math.exp(usual) / 2
    pair = (replace(modes[place], log_decay=usual, frequency=centre + side) for side in (-gap, gap))
    return model.replaced(place, *pair)


def _cluster_like(taps: Tensor, group: int) -> ClusterTerm:
    """A cluster with the moments, in frequency and in time, of these taps near their peak."""
    size = 2 ** math.ceil(math.log2(max(4 * len(taps), 256)))
    spectrum = torch.fft.rfft(taps, size)
    angles = torch.linspace(0, math.pi, len(spectrum), dtype=taps.dtype, device=taps.device)
    distance = (angles - angles[spectrum.abs().argmax()]) / _NEARBY
    spectrum = spectrum * (distance.square() / -2).exp()
    envelope = torch.fft.ifft(spectrum, size)[: len(taps)].abs().square()
    time = torch.arange(1, len(taps) + 1, dtype=taps.dtype, device=taps.device)
    centre, scatter = mean_and_variance(angles, spectrum.abs().square())
    middle, duration = mean_and_variance(time, envelope)

    width = max(math.sqrt(scatter), 0.01)
    power = max((middle**2 / max(duration, 1) - 1) / 2, 0.0)  # of a gamma density of those moments
    cluster = ClusterTerm(
        groups=(group,),
        amplitudes=(math.log(4 * envelope.sum().item() + 1e-100),),
        shape="gaussian",
        log_decay=math.log((power + 0.5) / middle),
    ).freed(log_onset=math.log1p(power))
    if centre < 1.5 * width:
        return cluster.freed(log_width=math.log(math.hypot(centre, width)))
    return cluster.freed(log_width=math.log(width), frequency=centre)
