"""The course of a fit on spectral lines, and the reasons to doubt it."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import cast

from torch import Tensor

from torchgpsd import errors
from torchgpsd._inference.conditioning import Conditioned
from torchgpsd._observations.lines import LineData
from torchgpsd._progress import Progress
from torchgpsd._search.identify import identify_outputs
from torchgpsd._search.line_noise import deviations, fitted_lines
from torchgpsd._search.options import Options
from torchgpsd._search.structures import integrators
from torchgpsd.fitting._excitation import Labels, poor_excitation
from torchgpsd.fitting._results import averaged_fit
from torchgpsd.fitting._warnings import integration_warning
from torchgpsd.posterior._findings import OutputFit

_EXACT = 1e-4  # a relative error that is no misfit, however little noise there is
_MISFIT = 2.0  # the deviation of the residual, over that of its scatter from line to line
_POOR_FIT = 10.0  # percent


def fit_lines(
    outputs: Sequence[LineData], options: Options, labels: Sequence[Labels], progress: Progress
) -> Iterator[tuple[OutputFit, LineData]]:
    """For each output its fit, and its data with the deviations that the fit found."""
    # Lines are in a steady state, and their deviations stand for any colour of the noise.
    settings = replace(options.settings, most_noise_order=0, arx_line=False, series=False)
    # On thousands of lines nearly every mode gains decisively, so such gains earn no reserve.
    settings = replace(settings, budget=settings.budget + settings.reserve, reserve=0.0)
    options = replace(options, initial="rest", offset=False, noise="white", settings=settings)
    for outcome, own in zip(identify_outputs(outputs, options, progress), labels, strict=True):
        fit, best = averaged_fit(outcome, options, own)
        data, fitted = cast(LineData, best.observation.data), fitted_lines(best)
        scale = best.noise_variance**0.5 * best.observation.units.output / data.typical_deviation
        found = replace(data, deviations=data.deviations * scale)
        fit = replace(
            fit,
            samples=len(data.angles),
            noise_variance=2 * found.deviations.square().mean().item(),
            own_fit=100 * (1 - ((data.y - fitted).norm() / data.y.norm()).item()),
        )
        doubts = tuple(_doubts(fit, best, fitted, scale, own))
        best.trained.regression.release()
        yield replace(fit, warnings=doubts), found


def _doubts(
    fit: OutputFit, best: Conditioned, fitted: Tensor, scale: float, labels: Labels
) -> Iterator[Warning]:
    data, own_fit = cast(LineData, best.observation.data), cast(float, fit.own_fit)
    output = labels.output
    if data.record is not None:
        yield from poor_excitation(fit.coefficients, best.observation, labels)
    if count := integrators(best.model):
        yield integration_warning(output, count)
    if own_fit > 100 * (1 - _EXACT):
        return
    residual = data.y - fitted
    excess = ((residual / deviations(data, residual, fitted)).abs().square().mean() / 2) ** 0.5
    if own_fit < _POOR_FIT or excess > _MISFIT:
        yield errors.MisfitWarning(
            f"the model of {output} misses its lines by {100 - own_fit:.3g}%, which is "
            f"{excess:.1f} times their scatter, so its bands are too narrow. The system may be "
            "unstable or nonlinear, or the phase may have the other sign or a lead that no causal "
            "system has"
        )
    elif data.noise_is_given and scale > _MISFIT:
        yield errors.MisfitWarning(
            f"the lines of {output} scatter {scale:.1f} times as much as std says, and the fit "
            "went by their scatter; leave std out to learn how the noise varies"
        )
    if not best.trained.converged:
        yield errors.ConvergenceWarning(
            f"the optimiser did not converge for {output}, so the prior may not suit the data; "
            "compare the response with the measured one"
        )
