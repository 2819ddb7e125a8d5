import io
from dataclasses import replace
from xml.etree import ElementTree

import numpy as np
import pytest
from gpytorch.kernels import RBFKernel
from matplotlib import pyplot, rc_context
from scipy import signal

from tests.oracles import assert_close, resonant_record
from torchgpsd import Record, errors, fit, plots
from torchgpsd.plots._report import Evidence
from torchgpsd.plots._report.checks import checks, verdict


def test_a_simulation_is_drawn_against_its_measurement_with_its_score(single):
    u, y = resonant_record(100, seed=5)
    y[10:20] = np.nan
    ax = plots.plot_simulation(single, Record(u, y), initial="steady")
    response = single.simulate(u, "steady", noise=True)
    np.testing.assert_array_equal(ax.lines[0].get_data(), [0.1 * np.arange(100), y])
    assert_close(ax.lines[1].get_ydata(), response.mean)
    assert ax.collections[0].get_paths()[0].vertices[:, 1].max() == response.interval()[1].max()
    assert ax.get_title() == f"heat: fit {single.score(u, y, 'steady'):.1f}%"
    assert ax.get_ylabel() == "heat (K)"


def test_a_record_without_outputs_is_only_simulated(several):
    ax = plots.plot_simulation(several, Record(np.ones((9, 2)), None), output="y2")
    (line,) = ax.lines
    assert_close(line.get_ydata(), several.simulate(np.ones((9, 2))).mean[:, 2])


def test_a_long_record_is_thinned_but_keeps_its_spikes(single):
    u, y = resonant_record(100_003)
    y[[777, 55_555]], y[776] = (90, -90), np.nan
    measured, simulated = plots.plot_simulation(single, Record(u, y)).lines
    assert len(measured.get_xdata()) < 5000 > len(simulated.get_xdata())
    assert {90, -90} < set(measured.get_ydata())
    assert measured.get_xdata()[-1] == pytest.approx(10_000.2)


def test_residuals_have_a_row_for_each_output(several):
    tests = several.residuals(lags=5)
    stems = tests.plot().axes[4].containers[0].markerline.get_xydata().T
    assert_close(stems, [np.arange(-5, 6), tests.cross_correlation[:, 1, 0]])


def test_a_learned_mode_is_marked_at_its_pole_and_named_in_hertz():
    pole = 0.97 * np.exp(0.2j * np.pi)
    u, noise = np.random.default_rng(0).normal(size=(2, 300))
    y = signal.lfilter([0, 1], np.poly([pole, pole.conjugate()]), u) + 0.05 * noise
    record = Record(u, y, 0.01, time_unit="s")
    ax = plots.plot_modes(fit(record, delay=1, initial="rest", noise="white"))
    marks = {line.get_label(): complex(*line.get_xydata()[0]) for line in ax.lines}
    (text,) = (text for text, place in marks.items() if "Hz" in text and abs(place - pole) < 0.003)
    assert float(text.split()[0]) == pytest.approx(10, rel=0.01)


def test_the_overview_has_a_row_for_each_pair(quick_fit):
    u, y = resonant_record(100)
    axes = quick_fit(u, np.c_[y, -y]).plot().axes
    assert [ax.get_title() for ax in axes] == 4 * ["u → y0"] + 4 * ["u → y1"]


def test_a_report_has_every_panel_of_every_pair(several):
    panels = {(ax.get_title(), ax.get_ylabel()) for ax in plots.plot_report(several).axes}
    assert len(panels) == 3 * (2 + 2 * 6) + 1  # the errors look alike
    assert {("u0 → y2", "phase (degrees)"), ("learned GPSD: u1 → y0", "Im z")} < panels


def test_a_report_shows_the_error_and_the_liveliest_part_of_a_long_record(single):
    u = 1.0 * (np.arange(2000) == 1210)
    y = single.simulate(u).mean.numpy() + np.sin(np.arange(2000))
    _, error, detail, *_ = plots.plot_report(single, Record(u, y)).axes
    assert_close(error.lines[0].get_ydata(), np.sin(np.arange(2000)))
    assert_close(detail.lines[0].get_data(), [0.1 * np.arange(1200, 1350), y[1200:1350]])


def test_correlations_carry_the_posteriors_names_and_a_verdict(single, quick_fit):
    own, cross = plots.plot_correlation(single.residuals())
    assert own.get_title() == f"heat: white (p = {single.residuals().whiteness_p.item():.2g})"
    assert cross.get_title().startswith("drive → heat: unrelated")
    short = plots.plot_correlation(quick_fit(*resonant_record(200), lags=2).residuals())
    assert [ax.get_title() for ax in short] == [
        "y: not white (p < 0.001)",
        "u → y: related (p < 0.001)",
    ]


def test_a_long_title_is_broken_between_its_names(quick_fit):
    names = ("Power of the left heater",), ("Temperature at the outlet",)
    ax = plots.plot_step(quick_fit(Record(*resonant_record(60), 1.0, *names)), pyplot.subplot(121))
    assert ax.get_title() == f"{names[0][0]} →\n{names[1][0]}"


def test_a_report_leaves_out_a_density_that_the_kernel_lacks(quick_fit):
    posterior = quick_fit(*resonant_record(100), kernel=RBFKernel(), lags=12)
    assert len(plots.plot_report(posterior).axes) == 8
    with pytest.raises(TypeError, match="no known GPSD"):
        plots.plot_modes(posterior)


def test_names_are_drawn_as_they_stand(quick_fit):
    name = r"$\nonsense$ <b>"
    record = Record(*resonant_record(60), 1.0, ("a\x1bb",), (name,), ("$",), ("$^",))
    with rc_context({"svg.fonttype": "none"}):
        plots.plot_step(quick_fit(record)).figure.savefig(file := io.StringIO(), format="svg")
    texts = set(ElementTree.fromstring(file.getvalue()).itertext())
    assert {f"a b → {name}", "step response ($^ per $)"} < texts


def test_readings_that_were_set_aside_are_marked_and_left_out_of_the_score(quick_fit):
    (u, y), (v, z) = resonant_record(300), resonant_record(200, seed=1)
    y[[40, 170]], z[90] = (9999, -9999), 9999
    posterior = quick_fit([u, v], [y, z], outliers=True)
    score = posterior.score(u, np.where(np.abs(y) > 9000, np.nan, y), "fitted")

    def marks(ax):
        return [x for line in ax.lines if line.get_label() == "set aside" for x in line.get_xdata()]

    for ax in (plots.plot_simulation(posterior), plots.plot_report(posterior).axes[0]):
        assert marks(ax) == [40, 170]
        assert f"fit {score:.1f}%" in ax.get_title()
        assert ax.get_ylim()[1] < 100
    assert marks(plots.plot_simulation(posterior, Record(v, z))) == [90]
    assert not marks(plots.plot_simulation(posterior, Record(u, y + 1), initial="fitted"))


def new_record_of_several():
    (u, y), (v, z) = resonant_record(300, seed=4), resonant_record(300, seed=5)
    return np.c_[u, v], np.c_[y, 2 * y - z, 3 * z]


@pytest.mark.parametrize("kind", [errors.NonlinearityWarning, errors.ChangeWarning])
def test_a_named_misfit_leads_the_doubts_and_names_its_outputs(several, kind):
    record = Record(*new_record_of_several())
    assert verdict(checks(Evidence.of(several, record))).outcome == "ok"
    raised = [(errors.ExcitationWarning("weak"),), (kind("first"),), (kind("second"),)]
    fits = tuple(replace(f, warnings=w) for f, w in zip(several._fits, raised, strict=True))
    found = checks(Evidence.of(replace(several, _fits=fits), record))
    assert verdict(found).text == "With care: there are 2 doubts."
    assert found[0].text == "One of 2 such warnings, on y1 and y2: first."


def test_one_bad_output_among_good_ones_decides_the_verdict(several):
    u, y = new_record_of_several()
    record = Record(u, y * [1, 0.5, 1])
    assert several.score(record) > 50  # their mean would pass
    found = checks(Evidence.of(several, record))
    assert verdict(found).outcome == "fail"
    texts = [check.text for check in found if check.outcome != "ok"]
    assert any("residuals" in text for text in texts)
    assert all("y1" in text and "y0" not in text and "y2" not in text for text in texts)
