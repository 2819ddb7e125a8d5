import numpy as np
import pytest
import torch
from gpytorch.kernels import ScaleKernel
from matplotlib import pyplot
from matplotlib.collections import LineCollection, QuadMesh
from scipy.special import gamma

from torchgpsd import kernels
from torchgpsd.plots._density import plot_gpsd, plot_pole_map, plot_stationary
from torchgpsd.spectra import DecayBand, Density, Laplacian, Line, Onset, PointDecay, Sum


def painted(ax, kind):
    """The points of the only collection of this kind, as complex numbers, and their values."""
    (artist,) = (each for each in ax.collections if isinstance(each, kind))
    points = artist.get_coordinates() if kind is QuadMesh else np.mean(artist.get_segments(), 1)
    return (np.asarray(points) @ [1, 1j]).ravel(), np.asarray(artist.get_array()).ravel()


def dots(ax):
    marked = [line for line in ax.lines if line.get_marker() == "o"]
    return [(complex(*line.get_xydata()[0]), line.get_markersize()) for line in marked]


def test_a_point_decay_is_a_ring_that_peaks_at_the_aliased_frequency():
    ax = plot_gpsd(kernels.ECLSKernel("cauchy", 0.1, 0.1, frequency=2.0), dt=2.0)
    poles, level = painted(ax, LineCollection)
    np.testing.assert_allclose(abs(poles), np.exp(-0.2), rtol=1e-4)
    assert abs(np.angle(poles[level.argmax()])) == pytest.approx(2 * np.pi - 4, abs=0.01)


def test_a_band_is_a_strip_of_the_half_plane_coloured_by_its_density():
    kernel = kernels.IntegratedKernel("laplacian", (0.1, 0.9), bandwidth=0.05, frequency=30.0)
    poles, level = painted(plot_gpsd(kernel, continuous=True), QuadMesh)
    assert (poles.real.min(), poles.real.max()) == pytest.approx((-0.9, -0.1))
    density = sum(1 / (0.05**2 + (poles.imag - centre) ** 2) for centre in (30, -30))
    np.testing.assert_allclose(level, np.maximum(10 * np.log10(density / 400), -40), atol=1e-3)


def test_sharp_modes_are_dots_sized_by_energy_and_leave_the_colours_to_the_background():
    parts = [
        PointDecay(0.2) * Laplacian(0.2),
        PointDecay(0.01) * Line(0.6),
        PointDecay(0.05) * Laplacian(1e-6, 2.0),
    ]
    ax = plot_gpsd(Sum(parts, [1e-6, 1, 1]))
    (slow, large), (mirror, _), (fast, small), _ = dots(ax)
    expected = np.exp([-0.01 + 0.6j, -0.01 - 0.6j, -0.05 + 2j])
    np.testing.assert_allclose([slow, mirror, fast], expected, atol=1e-5)
    assert large > small
    assert painted(ax, LineCollection)[1].max() == 0


def test_the_stationary_part_is_in_decibels_and_misses_no_narrow_peak():
    kernel = kernels.ECLSKernel("laplacian", 0.1, 1e-4, 1.2345) + kernels.ModeKernel(0.1, 0.5)
    curve, mode = plot_stationary(kernel, continuous=True, label="mine").lines
    omega, level = curve.get_data()
    psd = sum(1e-4 / np.pi / (1e-8 + (omega - centre) ** 2) for centre in (1.2345, -1.2345))
    np.testing.assert_allclose(level, 10 * np.log10(psd), atol=1e-6)
    assert level.max() == pytest.approx(10 * np.log10(1e4 / np.pi), abs=0.01)
    assert (curve.get_label(), mode.get_xdata()[0]) == ("mine", pytest.approx(0.5))


@pytest.mark.parametrize(("decay", "power"), [(0.2, 3.0), (1e-3, 1.5), (0.5, -0.7), (0.1, 0.0)])
def test_a_term_is_weighted_by_the_energy_that_it_has_with_its_onset(decay, power):
    base = kernels.ECLSKernel("laplacian", decay, 0.3, 1.0)
    kernel = kernels.DelayedKernel(kernels.OnsetKernel(base, power, peak=2.0), -2)
    ours, plain = (plot_stationary(each).lines[0].get_ydata() for each in (kernel, base))
    lags = np.arange(1, 50_000)
    gain = np.average((lags / 2) ** (2 * power), weights=np.exp(-2 * decay * lags))
    np.testing.assert_allclose(ours - plain, 10 * np.log10(gain), atol=0.01)


def test_an_onset_favours_the_slow_end_of_a_band():
    band = DecayBand((0.1, 0.3)) * Laplacian(2.0)
    poles, level = painted(plot_gpsd(Onset(band, 0.5), continuous=True), QuadMesh)
    axis = poles.imag == 0
    np.testing.assert_allclose(level[axis], 10 * np.log10(-0.1 / poles.real[axis]), atol=0.01)


def test_modes_of_equal_energy_are_equal_dots_whatever_their_onsets():
    parts = [Onset(PointDecay(0.05) * Line(0.6), 2.0), PointDecay(0.05) * Line(2.0)]
    ax = plot_gpsd(Sum(parts, [0.1**4 / gamma(5), 1]), continuous=True)
    (_, rising), _, (_, plain), _ = dots(ax)
    assert rising == pytest.approx(plain, rel=1e-3)


@pytest.mark.parametrize("plot", [plot_gpsd, plot_stationary])
def test_an_onset_is_labelled_and_a_delay_is_not(plot):
    rising = kernels.OnsetKernel(kernels.GridFeatureKernel(kernels.TCKernel()), 2.5)
    kernel = kernels.DelayedKernel(rising + kernels.ModeKernel(0.0), 3)
    assert [text.get_text() for text in plot(kernel).texts] == ["onset $t^{2.5}$"]


def test_the_pole_map_peaks_near_the_kernels_pole():
    poles, density = painted(plot_pole_map(kernels.ECLSKernel("cauchy", 0.1, 0.05, 1.0)), QuadMesh)
    assert abs(poles[density.argmax()] - np.exp(-0.1 + 1j)) < 0.05
    assert density.max() == 1


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("plot", [plot_gpsd, plot_stationary])
@pytest.mark.parametrize(
    ("kernel", "continuous"),
    [
        (kernels.DIKernel(), False),
        (kernels.ModeKernel(), True),
        (kernels.StationaryKernel("gaussian"), True),
        (ScaleKernel(kernels.SSKernel()) + kernels.IntegratedTCKernel(variant="discrete"), False),
        (DecayBand() * Line(1.0), False),
        (kernels.OnsetKernel(kernels.ModeKernel(0.0) + kernels.TCKernel(10.0), 12.0), False),
        (Onset(DecayBand((0.0, 0.5)) * Laplacian(), -0.9, shift=-2), True),
        (PointDecay() * Density(lambda decay, frequency: torch.exp(-frequency)), True),
    ],
)
def test_every_kind_of_term_is_drawn_inside_the_given_axes(plot, kernel, continuous):
    ax = pyplot.subplots()[1]
    assert plot(kernel, ax, continuous=continuous) is ax
    assert ax.has_data()
    assert all(ax.viewLim.contains(pole.real, pole.imag) for pole, _ in dots(ax))
    assert all(p.dtype == torch.float32 and p.requires_grad for p in kernel.parameters())


def test_bad_input_is_named_before_a_figure_opens():
    with pytest.raises(TypeError, match="Kernel or a Spectrum"):
        plot_gpsd("tc")
    with pytest.raises(ValueError, match="single kernel"):
        plot_stationary(kernels.TCKernel([0.1, 0.2]))
    with pytest.raises(ValueError, match="dt"):
        plot_gpsd(kernels.TCKernel(), dt=0)
    assert not pyplot.get_fignums()
