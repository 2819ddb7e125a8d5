"""The reasons to doubt a continuous-time fit."""

from collections.abc import Iterator
from typing import cast

import torch

from torchgpsd import errors
from torchgpsd._inference.conditioning import Conditioned
from torchgpsd._observations.irregular import IrregularData
from torchgpsd.posterior._findings import OutputFit

_UNSEEN = 0.25  # share of ∫|g| that lies at lags beyond the record
_SUDDEN = 0.95  # share of it that lies within the first sample
_CORRELATED = 0.3  # between neighbouring residuals, on top of what chance gives
_POOR_FIT = 10.0  # percent


def doubts(
    fit: OutputFit, model: Conditioned, channel: int, is_coarse: bool, is_noisy: bool
) -> Iterator[Warning]:
    """The warnings that the fit of output number `channel` deserves."""
    data, coefficients = cast(IrregularData, model.observation.data), fit.coefficients
    if is_noisy and not model.trained.converged:
        yield errors.ConvergenceWarning(f"the hyperparameters of output {channel} did not converge")

    # The root mean square of the responses, each in the output's units, times a stretch of lag.
    lags = torch.logspace(-2, 9, 400, dtype=torch.float64, device=data.device)
    blocks = coefficients.responses(torch.column_stack([coefficients.mean, coefficients.root]))
    inputs = zip(blocks, data.dead_times(fit.delays), fit.factory.input_sizes(), strict=True)
    sizes = lags * sum(b.at(lags + t, own).norm(dim=-1) * size for (b, own), t, size in inputs)
    if sizes[lags > max(data.lengths)].sum() > _UNSEEN * sizes.sum():
        yield errors.TruncationWarning(
            f"the response of output {channel} outlasts the record, so its gain is extrapolated; "
            "record for longer, or differentiate the output if the plant integrates"
        )
    if sizes[lags < 1.5].sum() > _SUDDEN * sizes.sum():
        yield errors.IdentificationWarning(
            f"the response of output {channel} is over in one sample of {data.step:.3g}, "
            "so its shape is not resolved; sample faster, or give the kernel in the units of times"
        )
    if fit.own_fit is not None and fit.own_fit < _POOR_FIT:
        yield errors.MisfitWarning(
            f"on its own record, the model of output {channel} has a fit of {fit.own_fit:.0f}%; "
            "the inputs may have little effect on it, or one may be missing"
        )
    if is_coarse:
        yield errors.IdentificationWarning(
            f"the response of output {channel} has more detail than {data.max_panels} panels can "
            "follow; raise max_panels"
        )
    parts = zip(model.factored.regression.parts(), model.residuals(), strict=True)
    residual = torch.cat([part.whitener(own[None]).rows[0, : len(own)] for part, own in parts])
    correlation = residual[1:] @ residual[:-1] / (residual @ residual)
    if is_noisy and correlation > _CORRELATED + 2 * len(residual) ** -0.5:
        yield errors.IdentificationWarning(
            f"neighbouring residuals of output {channel} have correlation {correlation:.2f}, "
            "but the noise is modelled as white, so the bands are too narrow; look for drift, "
            "a missing input, a wrong delay, or a transient that needs initial='unknown'"
        )
