"""Pictures of a prior: where its power lies, and which poles it favours."""

import itertools
import math
from typing import Any

import numpy as np
import torch
from gpytorch.kernels import Kernel
from matplotlib import colormaps, pyplot
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.colors import ListedColormap, Normalize
from matplotlib.patches import Circle
from torch import Tensor

from torchgpsd.analysis import pole_log_density
from torchgpsd.plots._footprints import Footprint, footprints, frequency_axis
from torchgpsd.spectra import Spectrum

_RANGE_DB = 40.0
# It starts above white, so that the faintest part of a support still shows.
_COLOURS = ListedColormap(colormaps["YlOrRd"](np.linspace(0.08, 1, 256)))
_GUIDE: dict[str, Any] = {"color": "0.6", "linewidth": 0.7}
_MODE = "tab:blue"


def plot_gpsd(
    kernel: Kernel | Spectrum, ax: Axes | None = None, *, continuous: bool = False, dt: float = 1.0
) -> Axes:
    """Draw a GPSD where the poles lie: on the unit disc, or on the left half-plane.

    A band of decays is an area, and a single decay is a curve. Both are coloured by their power per
    unit of frequency, in dB below the peak. A single mode, or a peak much narrower than its decay,
    is a dot whose area grows with its share of the response's energy. A term with an onset is
    labelled with it, and weighted by the energy that it has with that onset.

    Args:
        kernel: A kernel that `kernels.gpsd` knows, or a spectrum.
        ax: Where to draw; by default, a new figure.
        continuous: Draw over `s = -decay + j frequency`, and not over `z = exp(s dt)`.
        dt: The interval, in the kernel's unit of lag, at which it is sampled for the disc.

    Example:
        >>> ax = plot_gpsd(IntegratedKernel("cauchy") + ModeKernel(decay=0.02, frequency=0.6))
    """
    parts = footprints(kernel, continuous, dt)
    ax = _axes(ax)
    spread = [part for part in parts if not part.sharp]
    frequency = frequency_axis(parts)
    if spread:
        _draw_densities(ax, spread, torch.cat([-frequency.flip(0), frequency]))
    _draw_modes(ax, parts)
    for row, part in enumerate(_rising(parts)):
        pole = part.pole(frequency.new_tensor(part.low), part.peak).item()
        on_the_right = pole.real > (-0.5 * max(each.high for each in parts) if continuous else 0)
        across, align = (-12, "right") if on_the_right else (12, "left")
        _label_onset(ax, part, (pole.real, pole.imag), (across, 10 + 12 * row), ha=align)
    if continuous:
        deepest = max(part.high for part in parts) or frequency[-1].item()
        ax.axvline(0, zorder=1, **_GUIDE)
        ax.axhline(0, zorder=1, **_GUIDE)
        ax.set(xlim=(-1.15 * deepest, 0.06 * deepest), xlabel="Re s = −decay", ylabel="Im s")
        ax.set_ylim(-frequency[-1].item(), frequency[-1].item())
    else:
        _unit_disc(ax, bottom=-1.05)
    return ax


def plot_stationary(
    kernel: Kernel | Spectrum,
    ax: Axes | None = None,
    *,
    continuous: bool = False,
    dt: float = 1.0,
    **style: Any,
) -> Axes:
    """Draw the stationary part, `10 log₁₀ φ₁`: the GPSD summed over decay, against frequency.

    A single mode has no density, and is a dotted line at its frequency. Onsets are weighted and
    labelled as in `plot_gpsd`. Call again with the same `ax` to compare kernels.

    Args:
        kernel, ax, continuous, dt: As for `plot_gpsd`.
        style: For the curve, such as `label` and `color`.

    Example:
        >>> ax = plot_stationary(ECLSKernel("laplacian"), label="Laplacian")
        >>> legend = plot_stationary(ECLSKernel("gaussian"), ax, label="Gaussian").legend()
    """
    parts = footprints(kernel, continuous, dt)
    ax = _axes(ax)
    frequency = frequency_axis(parts)
    psd = sum((part.psd(frequency) for part in parts if not part.line), torch.zeros_like(frequency))
    (curve,) = ax.plot(_array(frequency), _array(10 * psd.log10()), **style)
    for part in parts:
        if part.line:
            ax.axvline(part.peak, color=curve.get_color(), linestyle=":")
    for part in _rising(parts):
        foot, offset = (part.peak, 0), (6, 8 + 12 * len(ax.texts))
        place = {"xycoords": ax.get_xaxis_transform(), "color": curve.get_color()}
        _label_onset(ax, part, foot, offset, **place)
    if psd.any():  # light tails fall for ever, and would flatten everything else
        low, high = ax.dataLim.intervaly
        ax.set_ylim(max(low, high - 2 * _RANGE_DB) - 3, high + 3)
    unit = "unit of lag" if continuous else "sample"
    ax.set(xlabel=f"frequency (rad per {unit})", ylabel="stationary density (dB)")
    ax.set_xlim(0, ax.dataLim.x1)
    ax.grid(alpha=0.3)
    return ax


def plot_pole_map(kernel: Kernel, ax: Axes | None = None, *, colorbar: bool = True) -> Axes:
    """Draw the prior's density over second-order systems, by their pole in the upper half-disc.

    The colour is the exponential of `analysis.pole_log_density`, over its peak.

    Args:
        kernel: Any kernel over whole lags.
        ax: Where to draw; by default, a new figure.
        colorbar: Add the scale. It is the same for every map, so a grid of them needs only one.

    Example:
        >>> ax = plot_pole_map(ECLSKernel("cauchy", decay=0.1, bandwidth=0.05, frequency=1.9))
    """
    radius, angle = np.sin(np.linspace(0, 1.55, 80)), np.linspace(0, math.pi, 240)
    poles = np.outer(radius, np.exp(1j * angle))
    log_density = _array(pole_log_density(kernel, poles))
    ax = _axes(ax)
    density = np.exp(log_density - log_density.max())
    mesh = _mesh(ax, poles, density, cmap="Blues", norm=Normalize(0, 1))
    if colorbar:
        _colorbar(ax, mesh, "density / peak")
    _unit_disc(ax, bottom=0)
    return ax


def _draw_densities(ax: Axes, parts: list[Footprint], frequency: Tensor) -> None:
    """Terms that overlap are summed: the bands on each strip between their ends, and the curves."""
    bands = [part for part in parts if part.high > part.low]
    ends = sorted({end for band in bands for end in (band.low, band.high)})
    layers = [
        (decay, sum(band.density(decay, frequency) for band in inside))
        for low, high in itertools.pairwise(ends)
        if (inside := [band for band in bands if band.low <= low and high <= band.high])
        for decay in [low + (high - low) * frequency.new_tensor(np.linspace(0, 1, 40) ** 2)]
    ]
    curves = [part for part in parts if part.high == part.low]
    layers += [
        (frequency.new_tensor([low]), sum(c.psd(frequency)[None] for c in curves if c.low == low))
        for low in sorted({curve.low for curve in curves}, reverse=True)
    ]
    peak = max(_array(values).max() for _, values in layers)
    scale: dict[str, Any] = {"cmap": _COLOURS, "norm": Normalize(-_RANGE_DB, 0)}
    for decay, values in layers:
        level = 10 * np.log10(np.maximum(_array(values) / peak, 10 ** (-_RANGE_DB / 10)))
        poles = _array(parts[0].pole(decay.unsqueeze(-1), frequency))
        if len(decay) > 1:
            _mesh(ax, poles, level, **scale)
        else:
            _curve(ax, poles[0], level[0], **scale)
    _colorbar(ax, ScalarMappable(**scale), "density / peak (dB)")


def _draw_modes(ax: Axes, parts: list[Footprint]) -> None:
    total = sum(part.energy for part in parts)
    for part in parts:
        if part.sharp:
            decay = part.frequencies.new_tensor(sorted({part.low, part.high}))
            size = 4 + 7 * math.sqrt(part.energy / total)
            for sign in (1, -1):
                poles = _array(part.pole(decay, sign * part.peak))
                ax.plot(poles.real, poles.imag, "o-", color=_MODE, ms=size, mec="white", zorder=4)


def _rising(parts: list[Footprint]) -> list[Footprint]:
    """The terms whose onset is more than a delay, by frequency."""
    return sorted((part for part in parts if part.term.power != 0), key=lambda part: part.peak)


def _label_onset(
    ax: Axes, part: Footprint, point: tuple[float, float], offset: tuple[int, int], **style: Any
) -> None:
    ax.annotate(
        f"onset $t^{{{part.term.power.item():.2g}}}$",
        point,
        offset,
        textcoords="offset points",
        fontsize="small",
        arrowprops={"arrowstyle": "-", **_GUIDE},
        zorder=6,
        **style,
    )


def _mesh(ax: Axes, poles: np.ndarray, values: np.ndarray, **scale: Any) -> ScalarMappable:
    return ax.pcolormesh(
        poles.real, poles.imag, values, shading="gouraud", rasterized=True, **scale
    )


def _curve(ax: Axes, poles: np.ndarray, level: np.ndarray, **scale: Any) -> None:
    """A line that swells with its level; the strongest pieces go on top."""
    points = np.stack([poles.real, poles.imag], -1)
    level = np.maximum(level[:-1], level[1:])
    order = level.argsort()
    pieces = np.stack([points[:-1], points[1:]], 1)[order]
    widths = 7 + 5 * level[order] / _RANGE_DB
    lines = LineCollection(pieces, array=level[order], linewidths=widths, capstyle="round", **scale)
    ax.add_collection(lines)


def _unit_disc(ax: Axes, bottom: float) -> None:
    ax.add_patch(Circle((0, 0), 1, fill=False, zorder=1.5, **_GUIDE))
    ax.plot([-1, 1, np.nan, 0, 0], [0, 0, np.nan, -1, 1], linestyle=":", zorder=1.5, **_GUIDE)
    ax.set(xlim=(-1.05, 1.05), ylim=(bottom, 1.05), aspect="equal", xlabel="Re z", ylabel="Im z")
    ax.locator_params(steps=[5, 10])


def _colorbar(ax: Axes, colours: ScalarMappable, label: str) -> None:
    ax.figure.colorbar(colours, cax=ax.inset_axes((1.04, 0, 0.04, 1)), label=label)


def _axes(ax: Axes | None) -> Axes:
    return pyplot.subplots(layout="constrained")[1] if ax is None else ax


def _array(values: Any) -> np.ndarray:
    return values.numpy(force=True)
