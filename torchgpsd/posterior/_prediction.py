"""Predictions and forecasts of measured outputs, through the noise model."""

from typing import TYPE_CHECKING, Any

import numpy as np

from torchgpsd._inference.simulation import simulate
from torchgpsd.posterior._arguments import check_integer
from torchgpsd.posterior._new_record import Estimate, NewRecord, as_response, signals
from torchgpsd.posterior._response import Response

if TYPE_CHECKING:
    from torchgpsd.posterior._posterior import Posterior

_MOST_GROWTH = 100.0  # time constants of an unstable mode that a prediction may span


def predict(posterior: "Posterior", u: Any, y: Any, steps: int) -> Response:
    check_integer("steps", steps, 1)
    inputs, outputs = signals(posterior, u, y)
    if len(outputs) != len(inputs):
        raise ValueError(
            f"u and y must have the same length, got {len(inputs)} and {len(outputs)} samples; "
            "mark lost readings as NaN, or use forecast for what follows y"
        )
    pairs = zip(posterior._fits, outputs.T, strict=True)
    estimates = [_predicted(NewRecord(fit, inputs), own, steps) for fit, own in pairs]
    return as_response(posterior, estimates)


def forecast(posterior: "Posterior", u: Any, y: Any) -> Response:
    inputs, outputs = signals(posterior, u, y)
    if len(outputs) == len(inputs):
        raise ValueError(
            f"u and y both have {len(inputs)} samples, so nothing is left to forecast; u must hold "
            "the past inputs and then the planned ones"
        )
    padded = np.pad(outputs, ((0, len(inputs) - len(outputs)), (0, 0)), constant_values=np.nan)
    pairs = zip(posterior._fits, padded.T, strict=True)
    estimates = [_predicted(NewRecord(fit, inputs), own, 1) for fit, own in pairs]
    return as_response(posterior, estimates, len(outputs))


def _predicted(record: NewRecord, y: np.ndarray, steps: int) -> Estimate:
    fit, free = record.fit, record.free
    if min(steps, len(y)) * free.growth_rate > _MOST_GROWTH:
        raise ValueError(
            f"the plant is unstable, and grows beyond all measure in steps={steps}; give at most "
            f"{int(_MOST_GROWTH / free.growth_rate)}"
        )
    predictor = free.predictor(fit.noise, record.deviation, ~np.isnan(y), steps)
    simulated = record.simulated(fit.coefficients.mean[:, None])
    mean = (simulated + predictor(y[:, None] - simulated, _causal_start(record, simulated)))[:, 0]
    return (
        np.where(np.isinf(predictor.variance), np.inf, mean),
        lambda: predictor.variance + record.model_variance(predictor),
    )


def _causal_start(record: NewRecord, bounded: np.ndarray) -> np.ndarray | None:
    """The lasting states that turn a `bounded` simulation, which looks ahead, into a causal one."""
    free, posterior = record.free, record.fit.coefficients
    if not free.unstable.any():
        return None
    u = record.u[: 4 * len(free.reading)]
    growing = simulate(posterior, u, u[0], None, posterior.mean[:, None]).cpu().numpy()
    outputs = free.lasting(len(u)) * free.unstable
    return free.spread[:, None] * np.linalg.lstsq(outputs, growing - bounded[: len(u)], None)[0]
