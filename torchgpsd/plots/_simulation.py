"""Measured against simulated outputs."""

from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cbook import normalize_kwargs
from matplotlib.lines import Line2D
from torch import Tensor

from torchgpsd._record import Record
from torchgpsd._signals import as_pair
from torchgpsd._time_index import Sampling
from torchgpsd.plots._channels import Channel, checked, chosen, time_label, with_unit
from torchgpsd.plots._panels import LEGEND, MOST_POINTS, Panels, curve, label, outline, paint
from torchgpsd.posterior import Posterior
from torchgpsd.posterior._arguments import as_fitted

_MEASURED: dict[str, Any] = {"label": "measured", "color": "0.25", "linewidth": 1.4}
_SIMULATED = {"label": "simulated", "color": "C1", "linewidth": 0.9}
_SET_ASIDE: dict[str, Any] = {"label": "set aside", "color": "C3", "marker": "x", "ls": "", "ms": 5}


def plot_simulation(
    posterior: Posterior,
    record: Record | None = None,
    ax: Panels = None,
    *,
    output: Channel = None,
    initial: str | None = None,
    level: float = 0.95,
    **style: Any,
) -> Panels:
    """Draw measured against simulated outputs, in a band that should hold the measurements.

    Beyond 20,000 samples the curves keep the extremes of each short stretch, and have no band.
    On the fitted record, `posterior.outliers` are marked with crosses, at the edge if they lie far
    off, and are left out of the score.

    Args:
        record: `Record(u, y)`, where `y` may be None. By default, the fitted record.
        ax: Where to draw: axes for each output.
        initial: As in `simulate`; by default "fitted" for the fitted record, and else "rest".
        posterior, output, level, style: As for `plot_impulse`.

    Example:
        >>> ax = plot_simulation(posterior, Record(new_u, new_y), initial="steady")
    """
    record, initial = record_and_start(posterior, record, initial)
    outputs = chosen("output", output, posterior.output_names)
    run = Run(posterior, record, initial, level)
    return paint([[partial(run.draw, number, **style)] for number in outputs], ax, (8.5, 2.7))


class Run:
    """One simulation, as (samples, outputs), and the views of it.

    The readings that the fit set aside are NaN in `measured`, and all others are in `set_aside`.
    """

    def __init__(
        self, posterior: Posterior, record: Record, initial: str, level: float = 0.95
    ) -> None:
        self.measured = None if record.y is None else measured_outputs(posterior, record)
        place = _fitted_experiment(posterior, self.measured, initial)
        self.experiment, is_noisy = place or 0, record.y is not None
        response = posterior.simulate(record, initial, experiment=self.experiment, noise=is_noisy)
        self.posterior, self.simulated = posterior, _columns(response.mean)
        is_short = len(self.simulated) <= MOST_POINTS
        self.band = list(map(_columns, response.interval(level))) if is_short else []
        self.set_aside = np.full(self.simulated.shape, np.nan)
        if self.measured is not None:
            is_bad = np.zeros(self.measured.shape, bool)
            for each in posterior.outliers:
                if each.experiment == place and each.sample < len(is_bad):
                    is_bad[each.sample, each.output] = True
            self.set_aside[is_bad] = self.measured[is_bad]
            self.measured = np.where(is_bad, np.nan, self.measured)

    def draw(self, output: int, ax: Axes, /, **style: Any) -> None:
        title = name = self.posterior.output_names[output]
        if self.measured is not None:
            score = fit_percent(self.measured[:, output], self.simulated[:, output])
            title += f": fit {score:.1f}%" if np.isfinite(score) else ""
        self._curves(output, ax, np.arange(len(self.simulated)), style)
        unit = self.posterior.output_units[output]
        label(ax, title, time_label(self.posterior), with_unit(name, unit))
        ax.margins(y=0.15)  # room for the legend
        ax.legend(loc="upper right", ncols=3, **LEGEND)

    def draw_detail(self, output: int, ax: Axes, count: int) -> None:
        """The `count` samples in which the simulation moves most."""
        values = self.simulated[:, output]
        start = count * values[: len(values) // count * count].reshape(-1, count).std(1).argmax()
        self._curves(output, ax, start + np.arange(count), {})
        label(ax, f"detail: {count} samples", time_label(self.posterior), "")

    def draw_error(self, output: int, ax: Axes) -> None:
        assert self.measured is not None
        error = self.measured[:, output] - self.simulated[:, output]
        shown = outline(error)
        curve(ax, shown * self.posterior.dt, error[shown], (), {"color": "0.25", "lw": 0.6})
        unit = self.posterior.output_units[output]
        label(ax, "", time_label(self.posterior), with_unit("error", unit))

    def _curves(self, output: int, ax: Axes, rows: np.ndarray, style: dict[str, Any]) -> None:
        if self.measured is not None:
            shown = rows[outline(self.measured[rows, output])]
            ax.plot(shown * self.posterior.dt, self.measured[shown, output], **_MEASURED)
        shown = rows[outline(self.simulated[rows, output])]
        band = [edge[shown, output] for edge in self.band]
        style = _SIMULATED | normalize_kwargs(style, Line2D)
        curve(ax, shown * self.posterior.dt, self.simulated[shown, output], band, style)
        if len(bad := rows[~np.isnan(self.set_aside[rows, output])]):
            values = self.set_aside[bad, output].clip(*ax.get_ylim())  # or one would flatten all
            ax.plot(bad * self.posterior.dt, values, **_SET_ASIDE)


def _fitted_experiment(posterior: Posterior, y: np.ndarray | None, initial: str) -> int | None:
    """The one with these outputs. A record too long to be kept is known by its fitted start."""
    if not (records := posterior.records):
        return 0 if initial == "fitted" else None
    same = (y is not None and np.array_equal(_columns(r.y), y, equal_nan=True) for r in records)
    return next((place for place, is_same in enumerate(same) if is_same), None)


def record_and_start(
    posterior: Posterior, record: Record | None, initial: str | None
) -> tuple[Record, str]:
    checked(posterior)
    if record is None:
        if not posterior.records:
            raise ValueError(
                "this posterior does not keep its record; pass it, with initial='fitted'"
            )
        return posterior.records[0], initial or "fitted"
    if not isinstance(record, Record):
        raise TypeError(f"record must be a Record(u, y), got {type(record).__name__}")
    return record, initial or "rest"


def measured_outputs(posterior: Posterior, record: Record) -> np.ndarray:
    """(samples, outputs), once they are known to match the fit and the record's inputs."""
    y = as_fitted(record, "y", posterior.output_names, Sampling(posterior.dt, posterior.time_unit))
    return _columns(as_pair(record.u, y)[1].double())


def fit_percent(measured: np.ndarray, simulated: np.ndarray) -> float:
    """`Posterior.score` for one output; NaN if that is constant or missing."""
    seen = ~np.isnan(measured)
    y = measured[seen]
    if not len(y) or not np.ptp(y):
        return np.nan
    return float(100 * (1 - np.linalg.norm(y - simulated[seen]) / np.linalg.norm(y - y.mean())))


def _columns(values: Tensor) -> np.ndarray:
    return values.reshape(len(values), -1).numpy(force=True)
