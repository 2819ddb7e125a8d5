"""From trained models to what the posterior keeps, in the user's units."""

import math
from dataclasses import replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from torchgpsd._inference.belief import CoefficientPosterior, average
from torchgpsd._inference.conditioning import Conditioned, Iterated, in_user_units, tap_root
from torchgpsd._inference.fitted import FittedModel
from torchgpsd._inference.matrix_free import DRAWS
from torchgpsd._inference.model import Model
from torchgpsd._inference.training import Trained
from torchgpsd._search.classic import Estimated
from torchgpsd._search.identify import Outcome
from torchgpsd._search.options import Options
from torchgpsd._search.search import describe_prior
from torchgpsd._search.structures import integrators, unstable_modes
from torchgpsd._terms.cluster import ClusterTerm
from torchgpsd._terms.mode import IntegratorTerm, ModeTerm
from torchgpsd._terms.series import SeriesTerm
from torchgpsd.fitting._excitation import widened_beyond_sines
from torchgpsd.fitting._poles import Band, poles_of, pooled
from torchgpsd.fitting._warnings import Labels, model_warnings, search_warnings
from torchgpsd.posterior._findings import Candidate, Mode, OutputFit


@torch.no_grad()
def _root(trained: Trained, noise_variance: float) -> Tensor:
    root = tap_root(trained, noise_variance)
    trained.regression.release()
    return root


def _output_fit(
    trained: Trained, coefficients: CoefficientPosterior, noise_variance: float, unexplained: float
) -> OutputFit:
    """`noise_variance` is that of the innovations, and `unexplained` that of the residual."""
    regression, observation, structure = trained.regression, trained.observation, trained.structure
    # A tempered fit counts its samples as fewer. This is the evidence of all of them.
    spare = (observation.samples - regression.samples) * math.log(math.tau * noise_variance) / 2
    innovations = regression.likelihood_power * noise_variance * observation.units.output**2
    output, model = observation.data.output, trained.model
    spread = output.rms(output.mean) / observation.units.output
    priors = (
        describe_prior(Model(tuple(term for term in model.terms if number in term.groups)))
        for number in range(len(structure.delays))
    )
    return OutputFit(
        coefficients,
        FittedModel(trained, noise_variance),
        trained.log_evidence - spare,
        innovations * model.noise.variance(max(observation.data.lengths)),
        model.noise,
        innovations,
        structure.delays,
        structure.taps,
        structure.start,
        structure.offset,
        observation.samples,
        tuple(priors),
        100 * (1 - unexplained**0.5 / spread) if spread else None,
    )


def classic_fit(found: Estimated, options: Options, labels: Labels) -> OutputFit:
    """For TC or DC with nothing to search. The covariance waits until it is asked for."""
    trained, mean, noise_variance = found
    coefficients = in_user_units(
        trained.observation, [], mean, partial(_root, trained, noise_variance)
    )
    weights = torch.nn.functional.pad(mean, (0, 1), value=-1.0)
    unexplained = (weights @ trained.regression.columns).square().sum().item()
    fit = _output_fit(
        trained, coefficients, noise_variance, unexplained / trained.observation.samples
    )
    fit = replace(fit, warnings=tuple(model_warnings(fit, trained, mean, options, labels)))
    trained.regression.release()
    return fit


def iterated_fit(model: Iterated, options: Options, labels: Labels) -> OutputFit:
    """For the matrix-free solver. The covariance waits until it is asked for."""
    solver, solved, observation = model.solver, model.solved, model.observation
    missing, deviation = solver.evidence_error(solved, options.seed)
    trained = replace(model.trained, log_evidence=model.trained.log_evidence - missing)
    root = partial(solver.root, solved, options.seed)
    coefficients = in_user_units(observation, [], model.mean, root)
    unexplained = torch.cat(model.residuals()).square().mean().item()
    fit = replace(
        _output_fit(trained, coefficients, model.noise_variance, unexplained),
        solver_errors=(solved.error, deviation, (2 * DRAWS) ** -0.5),
        poles=() if options.learns_density else None,
    )
    return replace(fit, warnings=tuple(model_warnings(fit, trained, model.mean, options, labels)))


def averaged_fit(
    outcome: Outcome, options: Options, labels: Labels
) -> tuple[OutputFit, Conditioned]:
    """A learned density averages its models, each with the uncertainty of its hyperparameters."""
    settings, best, members = options.settings, Conditioned(outcome.members[0][1]), []
    poles, data = [], best.observation.data
    for weight, trained in outcome.members:
        model = best if trained is best.trained else Conditioned(trained)
        root = model.root
        if options.learns_density:
            wide = (
                isinstance(t, ClusterTerm) and "log_width" in t.learned for t in model.model.terms
            )
            inflation = [settings.cluster_inflation if each else 1.0 for each in wide]
            root = torch.cat([root, model.hyperparameter_root(inflation)], -1)
            poles.append((weight, poles_of(model)))
        members.append((weight, model.posterior(root)))
        if model is not best:
            trained.regression.release()
    # An average of poles that do not die out would have them all, and no controller could hold it.
    is_stable = not (integrators(best.model) or unstable_modes(best.model))
    delays = tuple(map(min, zip(*(t.structure.delays for _, t in outcome.members), strict=True)))
    structure = best.trained.structure
    negligible = settings.negligible_shift * (
        structure.delays == delays and not any(structure.taps)
    )
    coefficients = average(members, negligible if is_stable else math.inf)
    fit = replace(
        _output_fit(best.trained, coefficients, best.noise_variance, best.unexplained()),
        modes=_modes(best, labels, settings.significant) if options.learns_density else (),
        poles=pooled(poles, data) if options.learns_density else None,
        models=len(members),
        delays=delays,
        candidates=tuple(
            Candidate(t.description, t.log_evidence, w, labels.number) for t, w in outcome.log
        ),
        in_a_loop=outcome.causality is not None and outcome.causality.in_a_loop,
        set_aside=tuple(
            (place, int(sample), int(codes[sample]) - 1)
            for place, codes in enumerate(outcome.codes)
            for sample in np.flatnonzero(codes)
        ),
    )
    return fit, best


def conditioned_fit(outcome: Outcome, options: Options, labels: Labels) -> OutputFit:
    """The `averaged_fit` on an even clock, with its doubts."""
    fit, best = averaged_fit(outcome, options, labels)
    if options.learns_density:
        widened = widened_beyond_sines(fit.coefficients, best.observation, options)
        fit = replace(fit, coefficients=widened)
    found = model_warnings(fit, best.trained, best.mean, options, labels)
    fit = replace(fit, warnings=(*search_warnings(fit, outcome, options, labels), *found))
    best.trained.regression.release()
    return fit


def _modes(model: Conditioned, labels: Labels, significant: float) -> tuple[Mode, ...]:
    terms, band, found = model.model.terms, Band(model.observation.data), []
    # Only what dies out has a finite energy.
    lasting = [isinstance(t, IntegratorTerm) or t in unstable_modes(model.model) for t in terms]
    energies = [
        0.0 if lasts else each for each, lasts in zip(model.energies(), lasting, strict=True)
    ]
    for term, energy, size in zip(model.model.terms, energies, model.significances(), strict=True):
        if size > significant and isinstance(term, ClusterTerm | ModeTerm) and not term.background:
            decay, angle = math.exp(term.log_decay), term.frequency or 0.0
            width = math.exp(term.log_width) if isinstance(term, ClusterTerm) else 0.0
            decay *= -1 if isinstance(term, ModeTerm) and term.unstable else 1
            damping, share = decay / math.hypot(decay, angle), energy / (sum(energies) or 1)
            decays = term.rates if isinstance(term, SeriesTerm) else [decay]
            if angle and not band.holds(complex(-decay, angle)):
                continue
            for each in decays:
                rates, own = (angle / labels.dt, each / labels.dt), share / len(decays)
                found.append(Mode(*rates, damping, width / labels.dt, own, labels.number))
    return tuple(sorted(found, key=lambda mode: mode.frequency))
