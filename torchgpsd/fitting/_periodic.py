"""A long periodic record is fitted on its excited lines, however many periods it has.

Lines describe only the steady state of a stable plant, and cannot reveal a bad reading. Where that
is not enough, the record is fitted in the time domain.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchgpsd._inference.simulation import simulate_periodic
from torchgpsd._noise.model import ALL_COLOUR, Noise, burg
from torchgpsd._observations.compressed import KEPT
from torchgpsd._observations.lines import LineData
from torchgpsd._observations.observation import Feature
from torchgpsd._observations.periods import Periods
from torchgpsd._observations.sampled import SampledData
from torchgpsd._progress import Progress
from torchgpsd._search import readings
from torchgpsd._search.autoregression import marginal_poles
from torchgpsd._search.space import Options, Space
from torchgpsd.errors import MisfitWarning
from torchgpsd.fitting._pipeline import fit_outputs
from torchgpsd.fitting._signature import Signature
from torchgpsd.posterior._findings import OutputFit, Periodicity

_FEWEST_LINES = 32
_SPIKE_SHARE = 1e-4  # of an output's power, that spikes may hold, and count as noise
_LEAST_KEPT = 2 / 3  # of the samples, that the steady periods must be


def periodicity(periods: Periods, dt: float, flat: bool) -> Periodicity:
    def level(variance: Tensor) -> Tensor:
        return (variance[:, 0] if flat else variance)[periods.excited].sqrt()

    distortion = periods.distortion()
    return Periodicity(
        periods.length,
        periods.counts,
        periods.angles[periods.excited] / dt,
        level(periods.y.abs().square().mean(1)),
        level(periods.noise),
        None if distortion is None else level(distortion),
    )


def fit_periods(
    periods: Periods,
    outputs: Sequence[SampledData],
    options: Options,
    signature: Signature,
    progress: Progress,
) -> list[OutputFit] | None:
    """Fit each output on its spectral lines; None if the record needs a time-domain fit."""
    samples, steady = sum(outputs[0].lengths), periods.length * sum(periods.counts)
    is_plain = options.initial in ("auto", "unknown") and options.offset and not options.integrators
    is_long = samples > KEPT and steady >= _LEAST_KEPT * samples
    if not (is_plain and is_long) or periods.excited.sum() < _FEWEST_LINES:
        return None
    lines = [_lines(periods, data, number) for number, data in enumerate(outputs)]
    if options.unsupported(lines[0]) or any(
        _has_bad_readings(periods, data, options) or marginal_poles(data, 0) for data in outputs
    ):
        return None
    fits = fit_outputs(lines, Space.of(options, lines[0]), signature, progress)
    if any(isinstance(each, MisfitWarning) for fit in fits for each in fit.warnings):
        return None
    return [
        _with_noise(fit, periods, data, options) for fit, data in zip(fits, outputs, strict=True)
    ]


def _steady(periods: Periods, data: SampledData) -> Iterator[np.ndarray]:
    """Each experiment's steady-state output, as (periods, samples)."""
    for (_, y), count in zip(data.experiments, periods.counts, strict=True):
        yield y[-count * periods.length :].double().cpu().numpy().reshape(count, -1)


def _has_bad_readings(periods: Periods, data: SampledData, options: Options) -> bool:
    """Whether readings stray from the mean period. What repeats is the plant's, linear or not."""
    for y in _steady(periods, data) if Feature.OUTLIERS not in options.forbidden else ():
        usual, sound = np.tile(y.mean(0), len(y)), np.zeros(y.size, np.int8)
        codes = readings.classify(y.ravel(), usual, sound, options.settings.false_alarm, False)
        spikes = (y.ravel() - usual)[codes == readings.SPIKE]
        if (codes > readings.SPIKE).any() or spikes @ spikes > _SPIKE_SHARE * y.size * y.var():
            return True
    return False


def _lines(periods: Periods, data: SampledData, number: int) -> LineData:
    """The lines of output `number`. Signal means, the line at zero, come from steady periods."""
    pairs = zip(data.experiments, periods.counts, strict=True)
    tails = [(u[-n * periods.length :], y[-n * periods.length :]) for (u, y), n in pairs]
    steady = SampledData.of(tails, data.device)
    weights = periods.angles.new_tensor(periods.counts).sqrt()
    y = periods.y[..., number] * weights
    return LineData(
        steady.inputs,
        steady.output,
        (periods.length,),
        data.first_inputs,
        data.device,
        periods.angles,
        periods.u * weights[:, None],
        y,
        torch.ones_like(y.real),
        record=SampledData.of(data.head(KEPT), data.device).copy(),
        excited=periods.excited,
    )


def _with_noise(fit: OutputFit, periods: Periods, data: SampledData, options: Options) -> OutputFit:
    """The fit on lines, with an autoregressive noise model fitted to its simulation errors."""
    coefficients, residuals = fit.coefficients, []
    for (u, _), y in zip(data.experiments, _steady(periods, data), strict=True):
        # The mean period: a slow lag would make much of the level of any single one.
        usual = u[-y.size :].to(coefficients.mean).unflatten(0, y.shape).mean(0)
        simulated = simulate_periodic(coefficients, usual, coefficients.mean[:, None])[:, 0]
        residuals.append((y - simulated.cpu().numpy()).ravel())
    residual = np.concatenate(residuals)
    variance, spread = float(np.mean(residual**2)), data.output.rms(data.output.mean)
    order = options.settings.most_noise_order * (options.noise != "white")
    reflections = burg(residual[: 8 * KEPT], order)
    noise = Noise(reflections, ALL_COLOUR * bool(reflections))
    innovation_variance = variance / noise.variance(1)
    offset_std = torch.zeros_like(coefficients.mean)
    offset_std[0] = math.sqrt(innovation_variance / len(residual)) / noise.predictor(order).sum()
    root = torch.column_stack([coefficients.root, offset_std])
    return replace(
        fit,
        coefficients=replace(coefficients, cov_factor=root),
        noise=noise,
        noise_variance=variance,
        innovation_variance=innovation_variance,
        initial="periodic" if periods.starts_steady else "mean",
        offset=True,
        samples=len(residual),
        own_fit=100 * (1 - variance**0.5 / spread) if spread else None,
    )
