"""Files of format version 2 open whole. Never write the samples again.

The expected numbers are those of the posteriors before they were saved.
"""

from pathlib import Path

import numpy as np
import pytest
import torch

from torchgpsd import load
from torchgpsd.posterior._storage import archive

SAMPLED = Path(__file__).with_name("version-2.gpsd")
CONTINUOUS = Path(__file__).with_name("version-2-continuous.gpsd")
FREQUENCY = Path(__file__).with_name("version-2-frequency.gpsd")
PERIODIC = Path(__file__).with_name("version-2-periodic.gpsd")
ITERATED = Path(__file__).with_name("version-2-iterated.gpsd")
VALIDATED = Path(__file__).with_name("version-2-validated.gpsd")
LAGS = torch.tensor([[3.0], [5.0]], dtype=torch.float64)


def common(posterior, responses):
    residuals = posterior.residuals(lags=5)
    return [
        *(part[-1].item() for each in responses for part in (each.mean, each.std)),
        posterior.frequency_response([0.9]).mean.imag.item(),
        posterior.noise_variance.item(),
        posterior.log_evidence,
        residuals.whiteness_p.item(),
        posterior.kernel(LAGS).to_dense()[0, 1].item(),
        posterior.candidates[1].log_evidence,
        posterior.candidates[1].weight,
    ]


def sampled_numbers(posterior):
    responses = [posterior.impulse_response([3]), posterior.impulse_response([1000])]
    responses.append(posterior.simulate(np.ones(330), "fitted", noise=True))
    return [*common(posterior, responses), posterior.score(posterior.records[0], initial="fitted")]


def continuous_numbers(posterior):
    responses = [posterior.impulse_response([1.3]), posterior.step_response([60.0])]
    responses.append(posterior.simulate([0.0, 1.5, 4.2], [1.0, -1.0, 0.5], initial="steady"))
    return [*common(posterior, responses), posterior.modes[1].frequency]


def pole_numbers(posterior):
    pole = max(posterior.poles(), key=lambda each: (each.damping < 1, each.probability))
    return [pole.frequency, pole.damping, pole.frequency_std, pole.damping_std, pole.probability]


def frequency_numbers(posterior):
    response, measured = posterior.frequency_response([4.0]), posterior.measured
    found = [
        response.mean[0, 1, 0].imag,
        response.std[0, 1, 0],
        posterior.poles()[-1].shape[1].real,
    ]
    found += [measured.omega[7], measured.response[7, 1, 0].imag, measured.std[7, 1, 0]]
    return [*pole_numbers(posterior), *map(float, found)]


def periodic_numbers(posterior):
    lines = posterior.periodicity
    found = [lines.omega[5], lines.output[5], lines.noise[5], lines.distortion.sum()]
    found.append(posterior.simulate(np.sin(np.arange(128) * np.pi / 8), "fitted").mean[0])
    return [*pole_numbers(posterior), *map(float, found)]


def iterated_numbers(posterior):
    taps = posterior.impulse_response([2])
    found = [taps.mean.item(), taps.std.item(), posterior.log_evidence]
    return [*posterior._fits[0].solver_errors, *found]


@pytest.fixture(params=[False, True], ids=["as written", "saved again"])
def opened(request, tmp_path):
    def opened(path):
        assert archive.read(path)["version"] == 2
        if not request.param:
            return load(path)
        load(path).save(tmp_path / "copy")
        return load(tmp_path / "copy")

    return opened


def test_a_sampled_posterior_opens_whole(opened):
    """A tank with coloured noise, a wandering level, a jump, two spikes and a gap."""
    posterior = opened(SAMPLED)
    expected = [0.59138683, 0.0032453205, 0.29871452, 0.0042553034, 106.09219]
    expected += [1.4677265, -1.4389129, 0.025976009, 500.58285, 0.68650553]
    expected += [0.066043244, 500.51662, 0.059769634, 91.226446]
    assert sampled_numbers(posterior) == pytest.approx(expected, rel=1e-6)
    assert (posterior.dt, posterior.time_unit, posterior.delay) == (0.5, "s", 2)
    assert (posterior.input_names, posterior.output_units) == (("valve",), ("cm",))
    spikes = [(each.sample, each.reason) for each in posterior.outliers]
    assert spikes == [(90, "spike"), (250, "spike")]
    assert len(posterior.candidates) == 5
    assert "integrator" in posterior.candidates[0].description
    summary = posterior.summary()
    for fact in ("integrates at", "ARMA of order 2, and a wandering level", "at sample 320"):
        assert fact in summary
    with pytest.raises(ValueError, match="not stable"):
        _ = posterior.model
    assert posterior.plot().axes


def test_a_continuous_posterior_opens_whole(opened):
    """A lag and a resonance after a dead time, with input and output on two uneven clocks."""
    posterior = opened(CONTINUOUS)
    expected = [1.464524, 0.0053106645, 1.9835366, 0.015033834, 7.6987824]
    expected += [0.015323237, -6.0660331, 0.0027309411, 130.09382, 0.25660811]
    expected += [-0.035662212, 130.10512, 0.11233293, 0.90036041]
    assert continuous_numbers(posterior) == pytest.approx(expected, rel=1e-6)
    assert type(posterior).__name__ == "ContinuousPosterior"
    assert (posterior.delay, posterior.initial) == (0.7, "rest")
    assert len(posterior.candidates) == 40
    assert "109 samples" in posterior.summary()
    assert posterior.plot().axes


def test_a_fit_to_a_frequency_response_opens_whole(opened):
    """Two outputs that share a resonance at 5 rad/s; the second also has a lag."""
    posterior = opened(FREQUENCY)
    expected = [4.9996115, 0.099852786, 0.0012417431, 0.0002209975, 1.0, -0.28577686]
    expected += [0.0040342746, -0.49861214, 1.0978683, -0.82238231, 0.012935023]
    assert frequency_numbers(posterior) == pytest.approx(expected, rel=1e-6)
    measured = posterior.measured
    assert (measured.output_names, measured.notes, measured.dt) == (
        ("tip", "root"),
        ("one note",),
        None,
    )
    assert [pole.damping == 1 for pole in posterior.poles()] == [True, False]
    assert "40 frequencies from 0.07958 to 6.366 Hz" in posterior.summary()


def test_a_fit_on_spectral_lines_opens_whole(opened):
    """A resonance with a slight cubic distortion, under three multisines of 25 periods each."""
    posterior = opened(PERIODIC)
    expected = [0.79117563, 0.225398, 0.00016054661, 0.00017912615, 1.0, 0.29452431]
    expected += [0.33393865, 0.006546802, 0.047239725, -0.76998416]
    assert periodic_numbers(posterior) == pytest.approx(expected, rel=1e-6)
    assert (posterior.periodicity.period, posterior.periodicity.periods) == (128, (25, 25, 25))
    assert "starting in a periodic state" in posterior.summary()


def test_a_fit_by_the_matrix_free_solver_opens_whole(opened):
    posterior = opened(ITERATED)
    expected = [0.022705029, 0.16022336, 0.044194174, 0.50541254, 0.0084589888, 63.531176]
    assert iterated_numbers(posterior) == pytest.approx(expected, rel=1e-6)
    assert "solved without matrices" in posterior.summary()


def test_a_cross_validated_fit_to_unequal_experiments_opens_whole(opened):
    """A valve that saturates, tested at two levels and under two sizes of noise."""
    posterior = opened(VALIDATED)
    step = posterior.simulate(np.ones(30), noise=True)
    second = posterior.simulate(posterior.records[1].u, "fitted", experiment=1)
    found = [step.mean[-1].item(), step.std[-1].item(), second.mean[0].item()]
    assert found == pytest.approx([1.0796836, 0.55782806, 0.7959155], rel=1e-6)
    assert posterior._fits[0].held_out == pytest.approx((15.978814, 0.0, 0.27344428), rel=1e-6)
    assert [type(each).__name__ for each in posterior.warnings] == ["NonlinearityWarning"]
    for fact in ("0.45 from sample 0 of experiment 1", "0.459 from the offset in experiment 1"):
        assert fact in posterior.summary()
