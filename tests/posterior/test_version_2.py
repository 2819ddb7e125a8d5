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
