"""The models tried for one output, and how they are weighed against each other."""

import copy
import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, Self

from torchgpsd._inference.conditioning import Conditioned
from torchgpsd._inference.model import Model
from torchgpsd._inference.regression import Regression
from torchgpsd._inference.training import Trained, train
from torchgpsd._noise.model import Noise
from torchgpsd._observations.observation import Data, Observation
from torchgpsd._observations.structure import Structure
from torchgpsd._search import effort
from torchgpsd._search.causality import Causality
from torchgpsd._search.options import Options
from torchgpsd._search.scan import Scan
from torchgpsd._search.structures import carried, completed, integrators, unstable_modes
from torchgpsd._terms.cluster import ClusterTerm
from torchgpsd._terms.kernel import KernelTerm
from torchgpsd._terms.kernel_function import KernelFunction
from torchgpsd._terms.mode import ModeTerm, shared_modes
from torchgpsd._terms.series import SeriesTerm
from torchgpsd._terms.term import Term
from torchgpsd.kernels._handling import working_copy

_RECENT = 16  # visits whose results are kept, since moves often propose the same model


class Tried(NamedTuple):
    """A line of the search's log."""

    description: str
    log_evidence: float
    score: float


class Search:
    """Trains the candidates that it is given, and remembers the plausible ones.

    Attributes:
        log: The best model of each kind that was tried.
        opening: The structure that the search began with.
        modal, series: Modes alone, and lags in series, under white noise; if those were tried.
    """

    def __init__(self, data: Data, options: Options, causality: Causality) -> None:
        self.data, self.options, self.causality = data, options, causality
        self.settings, self.effort = options.settings, effort.Effort(options.settings.reserve)
        self._begun, self._allowed, self._is_rough = 0.0, 1.0, True
        self._made: dict[Hashable, float] = {}
        self._recent: dict[Hashable, Trained] = {}
        self._noise_occams: dict[Noise, float] = {}
        self.densities = [
            KernelFunction(working_copy(k, data.device), data.device) for k in options.densities
        ]
        self.log: dict[Hashable, Tried] = {}
        self.opening: Structure | None = None
        self.modal: Trained | None = None
        self.series: Trained | None = None
        self._plausible: dict[Hashable, tuple[float, Trained]] = {}
        self._observation: Observation | None = None
        self._regression: Regression | None = None
        self._conditioned: Conditioned | None = None
        self._scan: tuple[Trained, Scan] | None = None

    @property
    def best(self) -> Trained:
        return max(self._plausible.values(), key=lambda each: each[0])[1]

    @property
    def record(self) -> float:
        """The score of the best model."""
        return max(score for score, _ in self._plausible.values())

    def affords(self, share: float = 1.0) -> bool:
        """Whether less than this share of what the line may spend is gone."""
        return self.effort.share < self._begun + share * self._allowed

    def affords_noise(self, trained: Trained) -> bool:
        """Whether this model could be trained together with coloured noise."""
        cost = 3 * self.settings.steps * effort.of_whitening(trained.regression)
        return cost < self._allowed * self.effort.budget

    def allow(self, share: float) -> None:
        """Let this line spend this share of the budget from now on."""
        self._begun, self._allowed = self.effort.share, share

    def allow_rest(self, least: float) -> None:
        """Let it spend what is left of the budget, and at `least` this share."""
        self.allow(max(1 - self.effort.share, least))

    def make(self, move: Callable[[Self], None], gain: float | None = None) -> None:
        """Make a move, unless the best model has had little `gain` since it was last made."""
        if self.record >= self._made.get(move, -math.inf) + (gain or self.settings.progress):
            move(self)
            self._made[move] = self.record

    def observe(self, structure: Structure) -> Observation:
        if self._observation is None or self._observation.structure != structure:
            self._observation = self.data.observe(structure)
        return self._observation

    def conditioned(self, trained: Trained) -> Conditioned:
        if self._conditioned is None or self._conditioned.trained is not trained:
            if self._conditioned and self._conditioned.factored.regression is not self._regression:
                self._conditioned.factored.regression.release()
            self._conditioned = Conditioned(trained)
            self.effort.spent += 2 * effort.of_evaluation(trained)
        return self._conditioned

    def scan(self, trained: Trained) -> Scan:
        if self._scan is None or self._scan[0] is not trained:
            found = Scan(self.conditioned(trained), self.settings.probes, self.options.seed)
            self._scan = trained, found
            self.effort.spent += effort.of_scan(trained.regression)
        return self._scan[1]

    def score(self, trained: Trained) -> float:
        """The log posterior probability of a model, up to a constant."""
        settings, model, structure = self.settings, trained.model, trained.structure
        plant = [term for term in model.terms if max(term.groups) >= 0]
        own = sum(not term.background for term in plant) - len(shared_modes(plant))
        against = settings.term_odds * own
        against += settings.term_odds * sum(len(t.gaps) for t in plant if isinstance(t, SeriesTerm))
        against -= settings.low_order_odds * all(map(_is_low_order, plant))
        against += settings.integrator_odds * (integrators(model) + self.endless_lags(model))
        against += settings.unstable_odds * len(unstable_modes(model))
        ramps = sum(not term.background for term in model.terms if max(term.groups) < 0)
        against += ramps * self.ramp_odds(model)
        against += settings.disturbance_odds * (model.noise.drifts + bool(model.noise.order))
        against += len(structure.jumps) * math.log(sum(self.data.lengths))
        against += settings.start_odds * (structure.start != "rest")
        against += self._operating_point() * (structure.start == "rest")
        for delay, given in zip(structure.delays, self.options.delay, strict=True):
            if given is None and delay != 1:
                against += settings.delay_odds + math.log(max(abs(delay), 1))
        # A negative delay leaves the last outputs out. They count as much as the others do.
        lost = max(-min(structure.delays), 0) * len(self.data.lengths)
        log_evidence = trained.log_evidence * (1 + lost / trained.observation.samples)
        found = log_evidence + trained.log_prior - trained.occam - against
        return found if math.isfinite(found) else -math.inf

    def ramp_odds(self, model: Model) -> float:
        """Against a ramp in this model. Behind an integrator it is just a load."""
        return self.settings.disturbance_odds if integrators(model) else self.settings.ramp_odds

    def endless_lags(self, model: Model) -> int:
        """The number of its stable modes that are integrators in all but name."""
        least = 1 / (self.settings.endless * max(self.data.lengths))
        modes = (term for term in model.terms if isinstance(term, ModeTerm))
        return sum(mode.rate < least and not mode.unstable for mode in modes)

    def _operating_point(self) -> float:
        """Nats against a start from rest, if an input opens further from zero than it moves."""
        pairs = zip(self.data.first_inputs, self.data.inputs, strict=True)
        ratios = (abs(level) / (2 * each.rms(each.mean) or math.inf) for level, each in pairs)
        return min(2 * math.log(max(*ratios, 1)), self.settings.operating_point_odds)

    def visit(
        self,
        structure: Structure,
        starts: Sequence[Model],
        remember: bool = True,
    ) -> Trained:
        """Train the best of some starts of one kind, and its noise model with it."""
        if (key := (structure, remember, *starts)) not in self._recent:
            self._recent = dict(list(self._recent.items())[-_RECENT:])
            self._recent[key] = self._train(structure, starts, remember)
        return self._recent[key]

    def _train(self, structure: Structure, starts: Sequence[Model], remember: bool) -> Trained:
        settings, noise, steps = self.settings, starts[0].noise, self.settings.steps
        observation = self.observe(completed(self.data, structure, starts[0], settings))
        regression = self._regression
        if regression is None or (regression.observation, regression.noise) != (observation, noise):
            if regression is not None:
                regression.release()  # only the regression in use keeps its columns
            regression = self._regression = Regression(observation, noise)
            self.effort.spent += effort.of_whitening(regression)
        competes, least = bool(self._plausible) and remember, -math.inf
        if competes and min(*structure.delays, *self.best.structure.delays) >= 0:
            least = self.record - settings.plausible
        if competes and not noise.is_white:
            # It is far cheaper to hold the noise, which moves little unless the plant gains much.
            held = self._with_noise_held(regression, starts, least)
            needed = self.record + settings.progress
            if noise in self._noise_occams and self.score(held) < needed:
                self._remember(held)
                return held
            starts = [held.model]
        if competes or (self._plausible and noise.is_white):
            steps = self._steps(regression, starts[0], not noise.is_white)
        trained = train(regression, starts, self.tolerance(noise), True, True, steps, least)
        self._noise_occams[trained.model.noise] = trained.noise_occam
        self.effort.spent += trained.evaluations * effort.of_evaluation(trained)
        if not self.effort.budget:
            cost = effort.of_evaluation(trained, learns_noise=False)
            by_length = settings.budget_per_sample * sum(observation.sizes)
            self.effort.budget = max(settings.budget, by_length, settings.least_evaluations * cost)
        if remember:
            self._remember(trained)
        return trained

    def _steps(self, regression: Regression, model: Model, learns_noise: bool) -> int:
        """Those that the line can afford. With the noise held, only a very large model has few."""
        left = self._begun + self._allowed - self.effort.share
        left = left if learns_noise else max(left, self.settings.second_opinion)
        cost = effort.of_model(regression, model, learns_noise)
        return effort.affordable_steps(left * self.effort.budget, cost, self.settings.steps)

    def _with_noise_held(
        self, regression: Regression, starts: Sequence[Model], least: float
    ) -> Trained:
        """A noise model that was learned before keeps its Occam factor. A new one is a start."""
        if (occam := self._noise_occams.get(regression.noise)) is None:
            occam, least = 0.0, -math.inf
        steps = self._steps(regression, starts[0], learns_noise=False)
        tolerance = self.tolerance(regression.noise)
        held = train(regression, starts, tolerance, steps=steps, least_score=least + occam)
        self.effort.spent += held.evaluations * effort.of_evaluation(held, learns_noise=False)
        return replace(held, occam=held.occam + occam, noise_occam=occam)

    def tighten(self) -> None:
        """From now on, train to the optimum, and not only well enough to rank a model."""
        self._is_rough, self._recent = False, {}

    def tolerance(self, noise: Noise) -> float:
        rough = self.settings.rough_tolerance * (1 if noise.is_white else 2)
        return rough if self._is_rough else self.settings.tolerance

    def revisit(
        self, trained: Trained, *starts: Model, remember: bool = True, **changes: Any
    ) -> Trained:
        """Train a model again, or others in its units, under a structure with these changes."""
        models, structure = starts or (trained.model,), replace(trained.structure, **changes)
        structure = completed(self.data, structure, models[0], self.settings)
        moved = [carried(model, trained.observation, self.data, structure) for model in models]
        return self.visit(structure, moved, remember=remember)

    def _remember(self, trained: Trained, force: bool = False) -> None:
        key, score = kind_of(trained), self.score(trained)
        self.effort.note(score, self.settings.decisive)
        if force or key not in self._plausible or score > self._plausible[key][0]:
            self._plausible[key] = score, trained
        if force or key not in self.log or score > self.log[key].score:
            self.log[key] = Tried(describe(trained), trained.log_evidence, score)
        floor = self.record - self.settings.plausible
        self._plausible = {k: each for k, each in self._plausible.items() if each[0] >= floor}

    def accept(self, trained: Trained, alone: bool = False) -> None:
        """Keep this model in place of others of its kind, or of all others, whatever its score."""
        self._plausible = {} if alone else self._plausible
        self._remember(trained, force=True)

    def release(self) -> None:
        """Let go of all that can be worked out again, while other outputs are searched."""
        for trained in (*self._recent.values(), *self.plausible()):
            trained.regression.release()
        self._recent, self._regression, self._conditioned, self._scan = {}, None, None, None

    def fork(self) -> Self:
        """A line of the search that goes on by itself from the best model."""
        line = copy.copy(self)
        line._plausible, line._made, line._recent = dict(self._plausible), {}, {}
        return line

    def branch(self, trained: Trained, *starts: Model, **changes: Any) -> Self:
        """A line that goes on from a `revisit` alone, however that scores."""
        line = self.fork()
        line.accept(line.revisit(trained, *starts, remember=False, **changes), alone=True)
        return line

    def merge(self, line: Self) -> None:
        for _, trained in line._plausible.values():
            self._remember(trained)

    def plausible(self) -> list[Trained]:
        """Most probable first."""
        ranked = sorted(self._plausible.values(), key=lambda each: -each[0])
        return [trained for _, trained in ranked]


def _is_low_order(term: Term) -> bool:
    """Whether a term is one pole, or a repeated one."""
    if isinstance(term, ClusterTerm):
        return term.shape != "laplacian" and "log_width" not in term.learned
    return not isinstance(term, KernelTerm)


def kind_of(trained: Trained) -> Hashable:
    """Models that differ only in their number of taps, or in their noise order, count as one."""
    structure, noise = trained.structure, trained.model.noise
    of_noise = structure.jumps, noise.drifts, noise.order > 0
    return structure.delays, structure.start, *of_noise, kind_of_prior(trained)


def kind_of_prior(trained: Trained) -> Hashable:
    return tuple(sorted(str(term.kind) for term in trained.model.terms))


def describe_prior(model: Model) -> str:
    names = [
        term.describe() for term in model.terms if max(term.groups) >= 0 or not term.background
    ]
    counts = {name: names.count(name) for name in names}
    return " + ".join(name if count == 1 else f"{count} x {name}" for name, count in counts.items())


def describe(trained: Trained) -> str:
    structure, model = trained.structure, trained.model
    terms = describe_prior(model) + " + jump" * len(structure.jumps)
    delays = ", ".join(map(str, structure.delays))
    return f"{terms}; delay {delays}; start {structure.start}; noise {model.noise.describe()}"
