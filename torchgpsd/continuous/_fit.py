"""The entry point of continuous-time identification."""

import math
from numbers import Real
from typing import Any

import numpy as np
import torch
from gpytorch.kernels import Kernel

from torchgpsd._progress import Progress
from torchgpsd._record import Record
from torchgpsd._search.space import Options
from torchgpsd.fitting._pipeline import announce
from torchgpsd.fitting._uneven import KERNELS, MAX_PANELS, UnevenProblem
from torchgpsd.posterior._continuous import ContinuousPosterior
from torchgpsd.spectra._domains import check_count

_STARTS = ("auto", "rest", "steady", "unknown")


def fit_continuous(
    times: Any,
    u: Any,
    y: Any,
    *,
    output_times: Any = None,
    kernel: str | Kernel = "auto",
    delay: float | str = 0.0,
    initial: str = "auto",
    offset: bool = True,
    drift: bool = True,
    max_panels: int = MAX_PANELS,
    device: torch.device | str | None = None,
) -> ContinuousPosterior:
    """Identify `y(t) = offset + ∫ g(τ) u(t - delay - τ) dτ + noise` on any clock.

    Nothing is resampled. The hyperparameters and the noise variance of each output maximise its
    marginal likelihood, and the result does not depend on the units of `times`, `u` or `y`.
    For several experiments, pass lists as `times`, `u`, `y` and any `output_times`. They share `g`,
    the offset and the noise, and each has its own clock and transient.

    Args:
        times: When each sample of `u` was applied: (samples,), never decreasing.
        u: (samples,) or (samples, inputs). Each value is held until the next stamp.
        y: (readings,) or (readings, outputs). NaN marks a lost reading.
        output_times: When `y` was read, if not at `times`.
        kernel: "auto" learns a density and averages over models, as `fit` does. Otherwise "tc",
            "dc" or "ss"; or a kernel over lags in the units of `times`. That is copied, its
            parameters are one of the starts of learning, and it needs no scale.
        delay: The dead time in the units of `times`, or "auto" to find it for each pair of input
            and output.
        initial: Before the record `u` was 0 ("rest"), or `u[0]` ("steady"), or "unknown", which
            adds a transient. "auto" takes rest if `u[0]` is 0, and otherwise goes by evidence.
        offset: Infer the level of each output.
        drift: Let that level wander as a random walk, as far as the evidence says. Otherwise slow
            disturbances are taken for wiggles of `g`.
        max_panels: Apart from its modes, `g` is a cubic on each of at most this many intervals.
            Under a given kernel, a resonance needs about two for each period that it rings.
        device: Where to compute. By default, where `u` is.

    Example:
        >>> times = np.cumsum(np.random.default_rng(0).uniform(0.5, 1.5, 60))
        >>> y = 20 + 3 * (1 - np.exp((times[0] - times) / 8))
        >>> posterior = fit_continuous(times, np.ones(60), y, kernel="ss")
        >>> posterior.step_response([8.0, 40.0]).mean.round(decimals=2).tolist()
        [1.9, 2.98]
    """
    finds_delay = isinstance(delay, str) and delay == "auto"
    if not (finds_delay or (isinstance(delay, Real) and math.isfinite(delay))):
        raise ValueError(
            f"delay must be a finite number in the units of times, or 'auto', got {delay!r}"
        )
    if not (isinstance(offset, bool) and isinstance(drift, bool)):
        raise TypeError(f"offset and drift must be True or False, got {offset!r} and {drift!r}")
    if initial not in _STARTS:
        raise ValueError(f"initial must be one of {_STARTS}, got {initial!r}")
    if isinstance(kernel, str) and kernel not in KERNELS:
        raise ValueError(f"kernel must be one of {KERNELS} or a Kernel, got {kernel!r}")
    max_panels = check_count("max_panels", max_panels)
    problem = UnevenProblem.of(_records(times, u, y, output_times), None, device)
    unknown = (None,) * len(problem.signature.inputs)
    options = Options(kernel, unknown, unknown, initial, offset, drift=None if drift else False)
    dead_time = None if finds_delay else float(delay)
    announce(posterior := problem.solve_with(options, Progress(), dead_time, max_panels))
    return posterior


def _records(times: Any, u: Any, y: Any, output_times: Any) -> list[Record]:
    """One for each experiment. A list of clocks means that there are several."""
    if times is None:
        raise TypeError("times must be an array with a stamp for each sample of u, got None")
    if not (isinstance(times, list | tuple) and times and np.ndim(times[0])):
        return [Record(u, y, times=times, output_times=output_times)]
    output_times = [None] * len(times) if output_times is None else output_times
    for name, values in (("u", u), ("y", y), ("output_times", output_times)):
        if not isinstance(values, list | tuple) or len(values) != len(times):
            raise ValueError(
                f"times lists {len(times)} experiments, so {name} must be a list of as many"
            )
    experiments = zip(u, y, times, output_times, strict=True)
    return [Record(a, b, times=held, output_times=read) for a, b, held, read in experiments]
