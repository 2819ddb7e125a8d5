"""Reasons to doubt a fit, in plain words."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torchgpsd import errors
from torchgpsd._inference.training import Trained
from torchgpsd._observations.observation import Observation
from torchgpsd._observations.structure import Block
from torchgpsd._search.autoregression import marginal_poles
from torchgpsd._search.identify import Outcome
from torchgpsd._search.options import Options
from torchgpsd._search.structures import integrators, unstable_modes
from torchgpsd.fitting._excitation import Labels, poor_excitation
from torchgpsd.posterior._findings import OutputFit

_ROUNDING = 1e-9  # a share of noise so small that there is no optimum to converge to
_SIGNIFICANT = 25.0  # the energy in the output, over the noise variance, that is no accident
_CUT = 0.03  # the share of its peak that a response may have at its last tap
_LOOKED_AT = 4096  # samples
_FEWEST_LEVELS = 4  # fewer lie on a grid by chance
_POOR_FIT = 10.0  # percent; the model then explains less than a fifth of the output's variance


def search_warnings(
    fit: OutputFit, outcome: Outcome, options: Options, labels: Labels
) -> Iterator[Warning]:
    """The doubts that only a search can raise."""
    output = labels.output
    if outcome.was_overruled:
        yield errors.MisfitWarning(
            f"the most probable model of {output} simulated held-out samples less well than it "
            "should, and a simpler one was taken instead. The record may hold nonlinearity, or a "
            "slow disturbance that this model takes for response; if it was taken under feedback, "
            "pass feedback=True to get the plant itself"
        )
    if (causality := outcome.causality) is None:
        return
    for number, name in enumerate(labels.inputs):
        delay = fit.delays[number]
        if causality.unexcited[number]:
            yield errors.FeedbackWarning(
                f"{name} does nothing but react to {output}, as in a loop whose set point never "
                "moves, so the record cannot tell the plant from the disturbance; record again "
                "while the set point is stepped. If there is no loop, pass feedback=False"
            )
        elif causality.reacts[number] and not (causality.in_a_loop and delay > 0):
            yield errors.FeedbackWarning(
                f"{name} seems to react to {output}. If the record was taken under feedback, the "
                "response is biased unless you pass feedback=True, and leave noise and delay on "
                "'auto'"
            )
        if delay < 0 and options.delay[number] is None:
            yield errors.IdentificationWarning(
                f"{output} moves {-delay} samples before {name} does, so {name} seems to be logged "
                f"late by at least that much. The response starts at lag {delay}; shift {name} "
                "earlier to get a causal model"
            )


def integration_warning(output: str, count: int) -> Warning:
    return errors.StabilityWarning(
        f"the plant of {output} integrates: its gain and its step response are unbounded, and "
        f"simulations drift. Pass integrators={count} if that is expected"
    )


def model_warnings(
    fit: OutputFit, trained: Trained, mean: Tensor, options: Options, labels: Labels
) -> Iterator[Warning]:
    """`mean` is of the trained model's coefficients."""
    observation, model, output = trained.observation, trained.model, labels.output
    noise_variance = fit.innovation_variance / observation.units.output**2
    yield from poor_excitation(fit.coefficients, observation, labels)
    tails = [_tail(fit, trained, block, mean, noise_variance) for block in observation.inputs]
    for name, tail in zip(labels.inputs, tails, strict=True):
        if tail is not None:
            yield errors.TruncationWarning(
                f"the response from {name} to {output} is still {tail.size:.0%} of its peak at "
                + (
                    f"its last lag, {tail.lag}; give more lags"
                    if tail.is_cut
                    else "the end of the record, so its gain is extrapolated; record for longer"
                )
            )
    if unstable_modes(model):
        yield errors.StabilityWarning(
            f"the plant of {output} is unstable. Its frequency response and its exported model are "
            "sound, but its impulse and step responses and its simulations grow without bound"
        )
    elif integrators(model):
        if options.integrators is None:
            yield integration_warning(output, integrators(model))
    elif any(tail and tail.persists for tail in tails) or (
        any(tails) and marginal_poles(observation.data, 0)
    ):
        yield errors.StabilityWarning(
            f"the response of {output} does not seem to decay: the plant may integrate or be "
            "unstable. Pass integrators=1, or leave the options on 'auto'"
        )
    if fit.own_fit is not None and fit.own_fit < _POOR_FIT:
        cause = "a small part of it" if fit.own_fit > 0 else "it no better than a constant does"
        excuse = (
            "Under feedback the plant can be right all the same"
            if fit.in_a_loop
            else "The inputs may have little effect on it, or one may be missing; or a slow "
            "disturbance hides their effect, and the gains are less sure than their bands say"
        )
        yield errors.MisfitWarning(
            f"on its own record, the model of {output} simulates {cause} "
            f"(a fit of {fit.own_fit:.0f}%). {excuse}"
        )
    if observation.samples <= observation.width and noise_variance <= _ROUNDING:
        yield errors.MisfitWarning(
            f"the model passes through all {observation.samples} samples of {output}, too few to "
            "tell noise from response; unless they are exact, the bands are too narrow"
        )
    if (step := _unnoticed_rounding(observation, fit.innovation_variance)) is not None:
        yield errors.MisfitWarning(
            f"{output} moves in whole steps of {step:.3g}, with too little noise to blur them. If "
            "that is the sensor's resolution, the model may have fitted the rounding, and the "
            "bands are too narrow; move the input further"
        )
    has_converged = trained.converged and not any(error > 1 for error in fit.solver_errors[:1])
    if not has_converged and noise_variance > _ROUNDING:
        yield errors.ConvergenceWarning(
            f"the optimiser did not converge for {output}, so the prior may not suit the data; "
            "compare with another kernel, and check the residuals"
        )


def _unnoticed_rounding(observation: Observation, noise_variance: float) -> float | None:
    """The step of the grid that the readings lie on, if the noise is far less than its rounding."""
    readings = torch.cat([y for _, y in observation.data.head(_LOOKED_AT)])
    levels = readings[readings.isfinite()].unique()
    if not _FEWEST_LEVELS <= len(levels) <= len(readings) // 4:
        return None
    gaps = levels.diff()
    step = gaps.min().item()
    is_grid = (
        gaps / step - (gaps / step).round()
    ).abs().max() < 0.01 and gaps.median() < 1.5 * step
    return step if is_grid and noise_variance < step**2 / 120 else None


class _Tail(NamedTuple):
    """A response's `size` at its last `lag`, over its peak.

    It is cut off there, or else the record ends. It `persists` if it shows no decay at all.
    """

    lag: int
    size: float
    is_cut: bool
    persists: bool


def _tail(
    fit: OutputFit, trained: Trained, block: Block, mean: Tensor, noise_variance: float
) -> _Tail | None:
    """The end of an input's response, unless it has died out by then or is known to go on."""
    observation, coefficients = trained.observation, fit.coefficients
    basis, share = coefficients.responses(coefficients.mean[:, None])[block.group]
    if (basis.exponents.real >= 0).any():
        return None
    longest = max(observation.data.lengths)
    seen = max(
        basis.end(min(block.span, longest - max(block.first, 0)) + block.first, 10) - block.first, 0
    )
    lags = torch.arange(block.first, block.first + seen, device=share.device)
    response = basis.at(lags, share)[:, 0] / observation.units.tap(block.group)
    if seen < 2 or not (peak := response.abs().max().item()):
        return None

    def if_plain(tail: _Tail) -> _Tail | None:
        """The input may be idle. The covariance is costly, so this is asked last."""
        root = coefficients.responses(coefficients.root)[block.group][1]
        deviation = basis.at(strongest, root).norm() / observation.units.tap(block.group)
        return tail if peak**2 > _SIGNIFICANT * deviation**2 else None

    strongest = lags[response.abs().argmax()][None]
    if len(basis.exponents) and seen + block.first >= longest:
        # A mode that rings on is known by its frequency. One that creeps on is not.
        size = response[-max(seen // 10, 1) :].mean().abs().item() / peak
        if size > 1 / math.e:
            return if_plain(_Tail(block.first + seen - 1, size, False, False))
    if not block.is_fir:
        response = mean[block.columns][:seen]  # the modes go on, so only the taps can be cut short
    if (size := _final_size(response)) <= _CUT * peak:
        return None
    seen, count = len(response), max(len(response) // 4, 2)
    if block.taps >= seen:
        tail = torch.zeros_like(mean[: observation.width])
        tail[block.columns][seen - count : seen] = response[-count:]
        if trained.regression.energy(tail) < _SIGNIFICANT * noise_variance:
            return None
    # Only over a good part of the record does a level tail say more than "too few lags".
    is_level = response[-max(seen // 10, 2) :].mean().abs() > peak / 2
    persists = 4 * seen > longest and bool(is_level)
    return if_plain(_Tail(block.first + seen - 1, min(size / peak, 1), True, persists))


def _final_size(response: Tensor) -> float:
    """With its slope, a response that ends on its way through zero still shows its size."""
    if len(response) < 2:
        return 0.0
    count, values, slopes = max(len(response) // 10, 2), response.square(), response.diff().square()
    stretch = (values.sum() / slopes.sum().clamp_min(1e-300)).clamp_max(len(response))
    return ((values[-count:].mean() + stretch * slopes[1 - count :].mean()).item() / 2) ** 0.5
