"""A check that does not trust the model: how well it simulates samples that it has not seen.

Evidence ranks models rightly only if one of them is true. With nonlinearity, or noise that comes
and goes, it can rise all the while the simulation gets worse.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor

from torchgpsd._inference.conditioning import Conditioned
from torchgpsd._inference.regression import Regression
from torchgpsd._inference.simulation import simulate
from torchgpsd._inference.training import Trained, train
from torchgpsd._noise.model import Noise
from torchgpsd._observations.observation import Experiment
from torchgpsd._observations.sampled import SampledData
from torchgpsd._search.classic import tc_starts
from torchgpsd._search.search import Search
from torchgpsd._search.settings import Settings
from torchgpsd._search.structures import completed, integrators, unstable_modes
from torchgpsd._terms.mode import ModeTerm

_BLOCKS = 12  # stretches whose errors count as independent
_FEWEST = 5  # independent samples that a tempered fit must keep
_EXACT = 1e-6  # a share of the output's power too small to care about
_CLOSE = 2.0  # the most that a simpler rival's squared error may be, over the least


def simulations(
    model: Conditioned, experiments: list[Experiment], transients: bool = True
) -> list[Tensor]:
    """The mean output for the inputs of the fitted experiments."""
    posterior, is_steady = model.posterior(), model.trained.structure.start == "steady"
    levels, mean = model.mean.new_tensor(posterior.levels), posterior.mean[:, None].clone()
    for source, _, own in posterior.others(mean):
        own *= transients or source.kind != "transient"
    return [
        simulate(posterior, u, u[0] if is_steady else levels, place, mean, bounded=True)[:, 0]
        for place, (u, _) in enumerate(experiments)
    ]


def cross_validate(search: Search) -> Trained | None:
    """A simpler model, if the search's best one simulates held-out samples clearly worse.

    The rivals are TC under white noise: with the samples counted as the fewer independent ones that
    they are worth, and in full. The first is preferred. Under feedback the plant is not the best
    simulator of its own record, since the input tells of the noise; and a plant that is not stable
    simulates no record for long.
    """
    best, data, settings = search.best, search.data, search.settings
    if (
        not (settings.cross_validation and isinstance(data, SampledData))
        or search.causality.in_a_loop
        or best.model.noise.is_white
        or integrators(best.model)
        or unstable_modes(best.model)
        or best.observation.samples < 5 * _BLOCKS
    ):
        return None
    opening = data.observe(completed(data, search.opening or best.structure, None, settings))
    starts, found = tc_starts(opening.structure), search.conditioned(best)
    plain = train(Regression(opening, Noise()), starts, settings.tolerance)
    assumed = Conditioned(plain).noise_variance * opening.units.output**2
    power = assumed / max(_noise_in_band(residual := _errors(found, data), data), assumed)
    fewer = Regression(opening, Noise(), max(power, _FEWEST / opening.samples))
    rivals = train(fewer, starts, settings.tolerance), plain
    errors = [residual, *(_held_out_errors(each, data, settings) for each in rivals)]
    seen = torch.stack(errors).isfinite().all(0)
    if seen.sum() < 3 * _BLOCKS or errors[0][seen].var() <= _EXACT * opening.units.output**2:
        return None
    fitted, tempered, whole = (_by_block(each[seen]) for each in errors)
    simpler, rival = (
        (plain, whole) if _is_worse(tempered, whole, settings) else (rivals[0], tempered)
    )

    # Resonances can pass for noise that grows and fades, and no fold forgets where they were put.
    rings = any(isinstance(term, ModeTerm) and term.rings for term in best.model.terms)
    hindsight = _unevenness(found) if rings else 1.0
    if hindsight * fitted.sum() < rival.sum():
        return None
    own = _by_block(_held_out_errors(best, data, settings)[seen])
    if not _is_worse(own, rival, settings, hindsight):
        return None
    if search.modal is not None:  # TC's taps cannot hold a plant that rings on
        modal = search.revisit(search.modal, remember=False)
        if (
            settings.far_worse * _by_block(_held_out_errors(modal, data, settings)[seen]).sum()
            < rival.sum()
        ):
            return modal
    return simpler


def _is_worse(own: Tensor, rival: Tensor, settings: Settings, hindsight: float = 1.0) -> bool:
    """By the squared errors of two models in each stretch."""
    excess, ratio = own - rival, own.sum() / rival.sum()
    is_sure = excess.mean() * _BLOCKS**0.5 > settings.sure * excess.std()
    return bool((is_sure and ratio > settings.worse) or hindsight * ratio > settings.far_worse)


def _noise_in_band(errors: Tensor, data: SampledData) -> float:
    """The power of a model's errors at the times and frequencies where its response lies.

    White noise of this variance would leave a response as uncertain as these errors do.
    """
    outputs = torch.cat([y for _, y in data.head(max(data.lengths))])
    signals, size = torch.stack([errors, outputs - errors]), len(errors) // _BLOCKS
    stretches = (signals - signals.nanmean(-1, True)).nan_to_num().unfold(-1, size, size)
    noise, response = torch.fft.fft(stretches, norm="ortho").abs().square()
    return ((noise * response).sum() / response.sum().clamp_min(1e-300)).item()


def _errors(model: Conditioned, data: SampledData) -> Tensor:
    """Those of its simulation of all experiments, one after another."""
    experiments = data.head(max(data.lengths))
    return torch.cat([y for _, y in experiments]) - torch.cat(simulations(model, experiments))


def _unevenness(model: Conditioned) -> float:
    """The arithmetic over the geometric mean of the innovations' power in the stretches."""
    weights = -model.factored.column_weights(model.mean[None], -1.0)
    parts = model.factored.regression.parts(model.prior.modes)
    scores = torch.cat([part.whitener.transposed(part.combined(weights))[0] for part in parts])
    powers = torch.stack([each.square().mean() for each in scores.tensor_split(_BLOCKS)])
    return (powers.mean() / powers.log().mean().exp()).item()


def _by_block(errors: Tensor) -> Tensor:
    """The sum of squares of each stretch about its own level, which a drift would carry over."""
    parts = errors.tensor_split(_BLOCKS, -1)
    return torch.stack([(part - part.mean(-1, True)).square().sum(-1) for part in parts], -1)


def _held_out_errors(trained: Trained, data: SampledData, settings: Settings) -> Tensor:
    """Simulation errors, each stretch from a posterior that left it out.

    The prior is trained again without it, or poles would pass by hindsight. The first stretch,
    which alone tells the initial state, is never left out; it is NaN, as are missing outputs.
    """
    experiments, regression = data.head(max(data.lengths)), trained.regression
    count, like = settings.folds, experiments[0][1]
    folds = [torch.arange(n, device=like.device) * count // n for n in data.lengths]
    errors = like.new_full((sum(data.lengths),), math.nan)
    for fold in range(1, count):
        pairs = zip(experiments, folds, strict=True)
        seen = [(u, y.masked_fill(own == fold, math.nan)) for (u, y), own in pairs]
        if any(y[trained.structure.skip :].isfinite().any() for _, y in seen):
            observation = replace(data, experiments=seen).observe(trained.structure)
            rest = Regression(observation, regression.noise, regression.likelihood_power)
            again = train(
                rest, [trained.model], settings.rough_tolerance, steps=settings.steps // 3
            )
            errors = _errors(Conditioned(again), data).where(torch.cat(folds) == fold, errors)
    return errors
