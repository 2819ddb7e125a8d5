"""A check that does not trust the model: how well it simulates samples that it has not seen.

Evidence ranks models rightly only if one of them is true. With nonlinearity, or noise that comes
and goes, it can rise all the while the simulation gets worse.
"""

import math
from dataclasses import replace
from typing import NamedTuple, cast

import torch
from torch import Tensor

from torchgpsd._inference.conditioning import DensePosterior, Solved
from torchgpsd._inference.model import Model
from torchgpsd._inference.regression import Regression
from torchgpsd._inference.simulation import simulate
from torchgpsd._inference.training import Trained, train
from torchgpsd._observations.observation import Experiment, Feature
from torchgpsd._observations.sampled import SampledData
from torchgpsd._search.classic import tc_starts
from torchgpsd._search.search import Search
from torchgpsd._search.settings import Settings
from torchgpsd._search.structures import completed

_BLOCKS = 12  # stretches whose errors count as independent
_FEWEST = 5  # independent samples that a tempered fit must keep
_TC_RIVALS = 2
_EXACT = 1e-6  # a share of the output's power too small to care about


def simulations(
    model: Solved, experiments: list[Experiment], transients: bool = True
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


class _Simulated(NamedTuple):
    """A model's `response` at the readings of all experiments, and the `errors` that it leaves."""

    response: Tensor
    errors: Tensor

    @staticmethod
    def of(model: Solved, data: SampledData) -> "_Simulated":
        experiments = data.head(max(data.lengths))
        response, outputs = torch.cat(simulations(model, experiments)), _outputs(data)
        return _Simulated(response[read := outputs.isfinite()], (outputs - response)[read])


def cross_validate(search: Search) -> Trained | None:
    """A simpler model, if the search's best one simulates held-out samples clearly worse.

    Under feedback the plant is not the best simulator of its own record, since the input tells of
    the noise; and a plant that is not stable simulates no record for long.
    """
    best, data, settings = search.best, cast(SampledData, search.data), search.settings
    if (
        not (settings.cross_validation and search.space.allows(Feature.HOLD_OUT))
        or search.causality.in_a_loop
        or best.model.noise.is_white
        or not best.model.is_stable
        or best.observation.samples < 5 * _BLOCKS
    ):
        return None
    fitted = _Simulated.of(search.solved(best), data)
    if fitted.errors.var() <= _EXACT * best.observation.units.output**2:
        return None
    rivals, distortion = _rivals(search, data, fitted)
    held_out = [_held_out_errors(each, data, settings) for each in rivals]
    if (seen := held_out[0].isfinite()).sum() < 3 * _BLOCKS:
        return None
    blocks = [_by_block(each[seen]) for each in held_out]
    least = min(blocks, key=torch.sum)
    place = next(n for n, each in enumerate(blocks) if not _is_worse(each, least, settings))

    # The evidence has the benefit of the doubt, unless its noise is distortion or hides the poles.
    is_suspect = distortion > settings.far_worse or place >= _TC_RIVALS
    if _by_block(fitted.errors[seen]).sum() < least.sum() and not is_suspect:
        return None
    own = _by_block(_held_out_errors(best, data, settings)[seen])
    fails = distortion * own.sum() > least.sum() if is_suspect else _is_worse(own, least, settings)
    return rivals[place] if fails else None


def _rivals(search: Search, data: SampledData, fitted: _Simulated) -> tuple[list[Trained], float]:
    """Models with the simplest noise that the options allow, the most cautious first; and the
    best model's `_distortion`.

    They are TC, with the samples counted as the fewer independent ones that they are worth; TC with
    all samples; and lags or modes, counted like the first, that leave far less than the best model.
    """
    settings, structure = search.settings, search.opening or search.best.structure
    opening = data.observe(completed(data, structure, None, search.space))
    noise = search.space.first_noise
    starts = [replace(each, noise=noise) for each in tc_starts(opening.structure)]
    plain = train(Regression(opening, noise), starts, settings.tolerance, learns_noise=True)

    def variance(trained: Trained) -> float:
        return DensePosterior(trained).noise_variance * trained.observation.units.output**2

    def tempered(like: Trained, starts: list[Model], share: float) -> Trained:
        power = min(max(share, _FEWEST / like.observation.samples), 1.0)
        regression = Regression(like.observation, like.model.noise, power)
        starts = [replace(each, noise=like.model.noise) for each in starts]
        return train(regression, starts, settings.tolerance)

    # However distorted a plant that rings on, TC's taps cannot stand in for it.
    distortion, left = _distortion(*fitted), _by_block(fitted.errors).sum()
    counted = distortion if variance(plain) < settings.far_worse * fitted.errors.var() else 1.0
    share = variance(plain) / (counted * _noise_in_band(*fitted))
    rivals = [tempered(plain, starts, share), plain]
    # Modes can imitate most disturbances, so they compete only with a model that has failed.
    has_failed = (
        distortion > settings.far_worse or left > _by_block(fitted.response + fitted.errors).sum()
    )
    for found in filter(None, (search.series, search.modal if has_failed else None)):
        poles = search.revisit(found, remember=False)
        own = _Simulated.of(DensePosterior(poles), data)
        if settings.far_worse * _by_block(own.errors).sum() < left:
            rivals.append(tempered(poles, [poles.model], variance(poles) / _noise_in_band(*own)))
    return rivals, counted


def _is_worse(own: Tensor, rival: Tensor, settings: Settings) -> bool:
    """By the squared errors of two models in each stretch."""
    excess, ratio = own - rival, own.sum() / rival.sum()
    is_sure = excess.mean() * _BLOCKS**0.5 > settings.sure * excess.std()
    return bool((is_sure and ratio > settings.worse) or ratio > settings.far_worse)


def _noise_in_band(response: Tensor, errors: Tensor) -> float:
    """The power of a model's errors at the times and frequencies where its response lies.

    White noise of this variance would leave a response as uncertain as these errors do.
    """
    signals, size = torch.stack([errors, response]), max(len(errors) // _BLOCKS, 1)
    stretches = (signals - signals.mean(-1, True)).unfold(-1, size, size)
    noise, signal = torch.fft.fft(stretches, norm="ortho").abs().square() + 1e-100
    return ((noise * signal).sum() / signal.sum()).item()


def _outputs(data: SampledData) -> Tensor:
    return torch.cat([y for _, y in data.head(max(data.lengths))])


def _distortion(response: Tensor, errors: Tensor) -> float:
    """How far a model's errors grow and fade with its response; one if they do not.

    Such errors are nonlinearity. A model for steady noise then owes its lead to chance, so its
    errors count this many times: the arithmetic over the geometric mean of their power in the
    stretches, as far as the response's power explains that.
    """
    noise, signal = _by_block(torch.stack([errors, response])).clamp_min(1e-300).log()
    signal -= signal.mean()
    slope = (noise @ signal / (signal @ signal)).nan_to_num().clamp_min(0)
    return (slope * signal).exp().mean().item()


def _by_block(errors: Tensor) -> Tensor:
    """The sum of squares of each stretch about its own level, which a drift would carry over."""
    parts = errors.tensor_split(_BLOCKS, -1)
    return torch.stack([(part - part.mean(-1, True)).square().sum(-1) for part in parts], -1)


def _held_out_errors(trained: Trained, data: SampledData, settings: Settings) -> Tensor:
    """Simulation errors, each stretch from a posterior that left it out.

    The prior is trained again without it, or poles would pass by hindsight. The first stretch,
    which alone tells the initial state, is never left out; its errors are NaN.
    """
    experiments, regression = data.head(max(data.lengths)), trained.regression
    count, read = settings.folds, _outputs(data).isfinite()
    folds = [torch.arange(n, device=data.device) * count // n for n in data.lengths]
    errors = torch.full_like(_outputs(data)[read], math.nan)
    for fold in range(1, count):
        pairs = zip(experiments, folds, strict=True)
        seen = [(u, y.masked_fill(own == fold, math.nan)) for (u, y), own in pairs]
        if any(y[trained.structure.skip :].isfinite().any() for _, y in seen):
            observation = replace(data, experiments=seen).observe(trained.structure)
            rest = Regression(observation, regression.noise, regression.likelihood_power)
            again = train(
                rest, [trained.model], settings.rough_tolerance, steps=settings.steps // 3
            )
            own = _Simulated.of(DensePosterior(again), data).errors
            errors = own.where(torch.cat(folds)[read] == fold, errors)
    return errors
