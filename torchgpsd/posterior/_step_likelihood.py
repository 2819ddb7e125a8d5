"""The likelihood of one step response given the fitted record, without the prior over it.

The prior favours a few poles behind a dead time of whole samples. So the posterior can be sure of a
whole dead time where the record allows a fraction, and a process model is fitted to this instead.
"""

from typing import NamedTuple

import numpy as np
import torch

from torchgpsd._inference.simulation import simulate
from torchgpsd._noise.kalman import predict_noise
from torchgpsd._record import Record
from torchgpsd.linalg._convolution import convolve
from torchgpsd.posterior._findings import OutputFit

_WIDER = 10.0  # all else in the model may move this many times its posterior deviation


class StepLikelihood(NamedTuple):
    """For the true curve, `rows @ curve - values` is white noise of unit variance."""

    rows: np.ndarray
    values: np.ndarray


def step_likelihood(
    fit: OutputFit,
    records: tuple[Record, ...],
    path: tuple[int, int],
    time: np.ndarray,
    integrates: bool,
) -> StepLikelihood:
    """Of the step response on a `path` (output, input), or of its slope if it `integrates`.

    The curve is given at the lags `time`, runs straight between them, and stays at its last value.
    The offset, the transients and the other inputs' responses are integrated out.
    """
    (output, number), posterior = path, fit.coefficients
    others = torch.column_stack([posterior.mean, _WIDER * posterior.root])
    posterior.responses(others)[number][1].zero_()
    readings = [r.y[:, output].cpu().numpy().astype(float) for r in records]
    for experiment, sample, _ in fit.set_aside:
        readings[experiment][sample] = np.nan
    # The fit may have left out the first outputs, in place of inferring a long transient.
    skip = max(sum(int(np.isfinite(y).sum()) for y in readings) - fit.samples, 0) // len(records)
    levels, parts = others.new_tensor(posterior.levels), []
    for experiment, (record, y) in enumerate(zip(records, readings, strict=True)):
        u = record.u.to(others)
        before = u[0] if fit.initial == "steady" and len(records) > 1 else levels
        rest = simulate(posterior, u, before, experiment, others, bounded=True).cpu().numpy()
        drive, start = (u - levels)[:, number].cpu().numpy(), float((before - levels)[number])
        lags = np.arange(len(u))
        hats = np.array([np.interp(lags, time, each) for each in np.eye(len(time))])
        moves = drive if integrates else np.diff(drive, prepend=start)
        own = convolve(torch.from_numpy(moves), torch.from_numpy(hats)).numpy().T
        own[:, -1] += start * (not integrates)
        table = np.column_stack([rest[:, 1:], own, y - rest[:, 0]])
        table[np.isnan(y) | (lags < skip)] = np.nan
        mean, variance = predict_noise(fit.noise, table, 1, fit.noise.drift_variance * fit.samples)
        whitened = (table - mean) / np.sqrt(fit.innovation_variance * variance[:, None])
        parts.append(whitened[~np.isnan(table[:, 0])])
    count = others.shape[1] - 1
    stacked = np.vstack([np.eye(count, parts[0].shape[1]), *parts])
    root = np.asarray(np.linalg.qr(stacked, mode="r"))
    return StepLikelihood(root[count:, count:-1], root[count:, -1])
