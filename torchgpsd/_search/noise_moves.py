"""What "auto" means for `noise`, `drift` and `integrators`."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchgpsd._inference.conditioning import Conditioned
from torchgpsd._inference.model import Model
from torchgpsd._inference.regression import Regression
from torchgpsd._inference.training import Trained, train
from torchgpsd._noise.model import Noise, burg
from torchgpsd._noise.whitener import Whitener
from torchgpsd._observations.lines import LineData
from torchgpsd._observations.observation import Observation
from torchgpsd._observations.structure import FINAL, LOAD, Block
from torchgpsd._search import effort
from torchgpsd._search.proposals import without
from torchgpsd._search.search import Search
from torchgpsd._search.structures import integrators
from torchgpsd._terms.mode import IntegratorTerm, ModeTerm

_FIRST_NOISES = Noise(drift=-3.0), Noise((-2.0,), -2.0)  # a level that wanders, and a pole at 0.96


class _Residual(Observation):
    """What a model leaves of the output. Noise models are ranked on it, at little cost."""

    def __init__(self, model: Conditioned) -> None:
        whole = self._whole = model.observation
        self.data, self.structure, self.units = whole.data, whole.structure, whole.units
        self.samples, self.constant, self.sizes = whole.samples, whole.constant, whole.sizes
        self.blocks, self.width, self.values = [], int(whole.structure.offset), model.residuals()
        parts = model.factored.regression.parts(model.prior.modes)
        self._offsets = [part.fixed.signals[: self.width] for part in parts]

    def fixed_columns(self, part: int) -> Tensor:
        return torch.cat([self._offsets[part], self.values[part][None]])

    def whitener(self, part: int, noise: Noise) -> Whitener:
        return self._whole.whitener(part, noise)

    def mode_columns(self, block: Block, exponents: Sequence[complex]) -> list[Tensor]:
        raise TypeError("a residual has no blocks")


def _series(model: Conditioned) -> np.ndarray:
    """The residual at the readings that are at hand."""
    return torch.cat([each for each in model.residuals() if each.ndim == 1]).cpu().numpy()


def seems_coloured(search: Search) -> bool:
    """Whether a quick look at the best model's residual finds more than white noise."""
    options = search.options
    if options.noise == "white" and not options.allows(options.drift):
        return False
    if not (search.best.model.noise.is_white and search.data.has_readings):
        return True
    return not _has_white_residual(search)


def _has_white_residual(search: Search) -> bool:
    series, settings = _series(search.conditioned(search.best)), search.settings
    return not burg(series, settings.most_noise_order) and _kpss(series) < settings.wandering


def whiten_noise(search: Search) -> None:
    """Go back to white noise, if the plant has come to explain all the colour."""
    origin = search.best
    may_be_white = not search.options.drift and search.data.has_readings
    if may_be_white and not origin.model.noise.is_white and _has_white_residual(search):
        search.visit(origin.structure, [replace(origin.model, noise=Noise())])


def _on_residual(search: Search, residual: _Residual, *starts: Noise) -> tuple[float, Trained]:
    """The score of a noise model that is trained on a residual, from the best of some starts."""
    settings, noise = search.settings, starts[0]
    regression, tolerance = Regression(residual, noise), search.tolerance(noise)
    models = [Model((), each) for each in starts]
    found = train(regression, models, tolerance, learns_noise=True, steps=settings.steps)
    search.effort.spent += found.evaluations * effort.of_evaluation(found)
    odds = settings.disturbance_odds * (noise.drifts + bool(noise.order))
    return found.log_evidence - found.occam - odds, found


def gain_of_colour(search: Search, trained: Trained) -> float:
    """About what a slow disturbance would add to the score of a model with white noise."""
    if not (search.settings.most_noise_order or search.options.allows(search.options.drift)):
        return 0.0
    residual = _Residual(search.conditioned(trained))
    slow, white = (_on_residual(search, residual, each)[0] for each in (_FIRST_NOISES[1], Noise()))
    return slow - white


def refine_noise(search: Search) -> None:
    """Climb over noise models on the residual, and train the best of them with the plant."""
    origin, options, settings = search.best, search.options, search.settings
    if not (search.affords() and seems_coloured(search)):
        return
    residual, current = _Residual(search.conditioned(origin)), origin.model.noise
    most = min(settings.most_noise_order, residual.samples // settings.samples_per_noise_order)
    most *= options.noise != "white"
    if settings.least_evaluations * effort.of_evaluation(origin, False) > search.effort.budget:
        most = min(most, max(settings.costly_noise_order, current.order))
    guess = burg(_series(search.conditioned(origin)), most)
    may_drift = options.allows(options.drift) and search.data.has_readings
    tried: dict[tuple[int, bool], tuple[float, Trained]] = {}

    def rank(noise: Noise, *others: Noise) -> None:
        if noise.order > most or (not may_drift if noise.drifts else options.drift):
            return
        key = noise.order, noise.drifts
        score, found = _on_residual(search, residual, noise, *others)
        if key not in tried or score > tried[key][0]:
            tried[key] = score, found

    starts = [current, *(_FIRST_NOISES if current.is_white else [Noise()])]
    if len(guess) > current.order:
        starts.append(Noise(guess, 3.0, -5.0 if options.drift else None))
    for noise in starts:
        rank(noise)
    if smooth := next(filter(None, (_smoother(t.model.noise) for _, t in tried.values())), None):
        rank(*smooth)
    climbed = set()
    while (leader := max(tried, key=lambda key: tried[key][0])) not in climbed and search.affords():
        climbed.add(leader)
        for noise in _neighbours(tried[leader][1].model.noise):
            if (noise.order, noise.drifts) not in tried:
                rank(noise)
    # The plant has taken a part of any disturbance, so a close second may yet win.
    ranked = sorted(tried.items(), key=lambda item: -item[1][0])
    for key, (score, found) in ranked[:2]:
        is_close = score > ranked[0][1][0] - settings.progress and search.affords()
        if key != (current.order, current.drifts) and (key == ranked[0][0] or is_close):
            # Amplitudes are relative to the noise's innovations, whose variance has changed.
            ratio = search.conditioned(origin).noise_variance / Conditioned(found).noise_variance
            terms = tuple(
                replace(term, amplitudes=tuple(a + math.log(ratio) for a in term.amplitudes))
                for term in origin.model.terms
            )
            search.visit(origin.structure, [Model(terms, found.model.noise)])


def _neighbours(noise: Noise) -> Iterator[Noise]:
    if noise.order:
        yield replace(noise, reflections=(*noise.reflections, 0.0))
        yield replace(noise, reflections=(*noise.reflections, 0.0, 0.0))
        yield replace(
            noise, reflections=noise.reflections[:-1], colour=noise.colour * (noise.order > 1)
        )
    elif noise.drifts:
        yield replace(noise, reflections=(-0.7,), colour=0.0)
    yield replace(noise, drift=None if noise.drifts else noise.colour - 6)


def _smoother(noise: Noise) -> list[Noise]:
    """For a slow and rough disturbance: double poles, each as strong as it is at their corner.

    The fastest averages over as many samples as the rough one does.
    """
    is_slow = noise.order == 1 and noise.reflections[0] < -1.5
    log_step = noise.colour if is_slow else None if noise.order else noise.drift
    if log_step is None:
        return []
    log_times = (math.log(3 * longer) - min(log_step, 0) / 2 for longer in (1, 4, 16))
    return [Noise((-math.log(2) - t, t / 2), log_step + math.log(9) - 2 * t) for t in log_times]


def _kpss(series: np.ndarray) -> float:
    """The statistic of Kwiatkowski, Phillips, Schmidt and Shin for a level that wanders."""
    centred = series - series.mean()
    return float(np.mean(centred.cumsum() ** 2) / max(centred @ centred, 1e-300))


def refine_level(search: Search) -> None:
    """Add a ramp or jumps to the output's level, where a scan promises that they pay."""
    options, settings = search.options, search.settings
    while options.allows(options.drift) and search.data.has_readings and search.affords():
        origin = search.best
        scan, structure = search.scan(origin), origin.structure
        (ramp_gain, log_variance), (jump_gain, *place) = scan.ramp(), scan.jump()
        if (
            settings.ramps
            and ramp_gain > search.ramp_odds(origin.model)
            and not _has_ramp(origin.model)
        ):
            amplitude = log_variance + math.log(max(search.data.lengths))
            search.visit(structure, [origin.model.added(_ramp(amplitude, origin.model))])
        needed = math.log(sum(search.data.lengths)) + settings.hopeless
        if jump_gain > needed and len(structure.jumps) < settings.most_jumps:
            _try_jump(search, origin, tuple(sorted({*structure.jumps, tuple(place)})))
        if search.record < search.score(origin) + settings.tolerance:
            return
        refine_noise(search)


def _try_jump(search: Search, origin: Trained, jumps: tuple) -> None:
    """Keep a jump only if the level stays there, so that the simulation gains by it.

    Under smooth noise the evidence rests on the one abrupt sample, and a passing upset has one too.
    """
    line, before = search.fork(), _series(search.conditioned(origin)).var()
    trial = line.revisit(origin, jumps=jumps)
    if origin.model.noise.drifts or _series(search.conditioned(trial)).var() < before:
        search.merge(line)


def _has_ramp(model: Model) -> bool:
    return any(term.groups == (LOAD,) for term in model.terms)


def _ramp(amplitude: float, model: Model) -> IntegratorTerm:
    """A constant load. It passes through as many integrators as the inputs do."""
    power = max(integrators(model) - 1, 0)
    return IntegratorTerm(groups=(LOAD,), amplitudes=(amplitude,), power=power)


def with_integrator(model: Model, amplitudes: dict[int, float], start: str) -> Model:
    """One more integrator; with a load too, unless the input stood in balance at the `start`."""
    groups, values = zip(*amplitudes.items(), strict=True)
    loaded = _has_ramp(model) or start not in ("rest", "steady")
    model = replace(model, terms=tuple(term for term in model.terms if term.groups != (LOAD,)))
    model = model.added(IntegratorTerm(groups=groups, amplitudes=values, power=integrators(model)))
    return model.added(_ramp(values[0] - 2, model)) if loaded else model


def refine_integrators(search: Search) -> None:
    """Try an integrator, and a ramp, in place of a mode that does not die out within the record."""
    options, origin, longest = search.options, search.best, max(search.data.lengths)
    terms = enumerate(origin.model.terms)
    slow = {n: t for n, t in terms if isinstance(t, ModeTerm) and t.rate * longest < 3}
    is_periodic = isinstance(search.data, LineData) and search.data.record is not None
    if not (slow and (search.data.has_readings or is_periodic) and search.affords()):
        return
    place = min(slow, key=lambda each: slow[each].rate)
    model, pairs = (
        origin.model.replaced(place),
        zip(slow[place].groups, slow[place].amplitudes, strict=True),
    )
    amplitudes = {group: amplitude + 1 for group, amplitude in pairs if group != FINAL}
    if is_periodic:  # the input's mean balances any load, or the output would not repeat
        if options.integrators is None and not integrators(model):
            search.revisit(origin, with_integrator(model, amplitudes, "rest"))
        return
    for start in dict.fromkeys([origin.structure.start, *["rest"] * (options.initial == "auto")]):
        if options.integrators is None and options.allows(None) and integrators(model) < 2:
            search.revisit(origin, with_integrator(model, amplitudes, start), start=start)
        if (
            options.allows(options.drift)
            and not _has_ramp(model)
            and model.covers(len(options.delay))
        ):
            search.revisit(origin, model.added(_ramp(0.0, model)), start=start)


def refine_slow_modes(search: Search) -> None:
    """Let a slow disturbance compete with the slow modes: in their place, and beside them.

    The residual cannot ask for one, since those modes have taken it out.
    """
    options, origin = search.options, search.best
    if options.noise == "white" or not search.data.has_readings:
        return
    limit, model = search.settings.slow / max(search.data.lengths), origin.model
    modes = (term for term in model.terms if isinstance(term, ModeTerm) and not term.unstable)
    slow = sorted((mode for mode in modes if mode.rate < limit), key=lambda mode: mode.rate)
    if slow and options.allows(options.drift) and model.noise.is_white:
        model = replace(model, noise=Noise(drift=-5.0))
    fewer = []  # without the slowest, without the two slowest, and so on
    for mode in slow:
        if (smaller := without(search, model, model.terms.index(mode))) is None:
            break
        fewer.append(model := smaller)
    for model in reversed(fewer):
        if search.affords() and search.best is origin:
            refine_noise(line := search.branch(origin, model))
            search.merge(line)
    best = search.best
    if slow and options.allows(options.drift) and not best.model.noise.drifts and search.affords():
        search.revisit(best, replace(best.model, noise=replace(best.model.noise, drift=-5.0)))
