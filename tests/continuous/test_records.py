"""A `Record` with stamps of its own goes through `fit` to a model in continuous time."""

from dataclasses import replace

import numpy as np
import pytest

import torchgpsd
from tests.oracles import cycler_record
from torchgpsd import Record

TIMES, U, Y = cycler_record()
RECORD = Record(U, Y, 0.5, ("current",), ("voltage",), ("A",), ("V",), "s", times=TIMES)


@pytest.fixture(scope="module")
def posterior():
    return torchgpsd.fit(RECORD, kernel="ss", delay=1, noise="white")


def test_the_gain_is_right_and_the_labels_are_kept(posterior, tmp_path):
    assert posterior.frequency_response(0.0).mean.real.item() == pytest.approx(1, abs=0.02)
    plain = torchgpsd.fit_continuous(TIMES, U, Y, kernel="ss", drift=False)
    assert posterior.log_evidence == plain.log_evidence
    posterior.save(tmp_path / "model")
    loaded = torchgpsd.load(tmp_path / "model")
    assert (loaded.input_names, loaded.output_units, loaded.time_unit) == (
        ("current",),
        ("V",),
        "s",
    )


def test_the_model_takes_records_on_any_clock(posterior):
    assert posterior.score(RECORD) == posterior.score(TIMES, U, Y) > 95
    assert posterior.residuals(RECORD).white
    sparse = replace(RECORD, y=Y[::3], output_times=TIMES[::3])
    assert np.allclose(posterior.simulate(sparse).mean, Y[::3], atol=0.04)
    step = posterior.simulate(Record(np.ones(9), None, 2.0)).mean
    assert np.allclose(step, 1 - np.exp(-2 * np.arange(9) / 3), atol=0.02)
    with pytest.raises(ValueError, match="in 'min' and the fit's in 's'"):
        posterior.simulate(replace(RECORD, time_unit="min"))


@pytest.mark.parametrize(
    "option", [{"lags": 9}, {"dt": 1}, {"delay": 0}, {"feedback": True}, {"integrators": 1}]
)
def test_an_option_that_needs_an_even_clock_is_refused(option):
    with pytest.raises(ValueError, match=f"uneven clock.*does not take.*{next(iter(option))}"):
        torchgpsd.fit(RECORD, **option)


@pytest.mark.filterwarnings("ignore::torchgpsd.IdentificationWarning")
def test_nothing_takes_the_rows_for_evenly_spaced():
    sampled = torchgpsd.fit(U, Y, kernel="tc", lags=5, delay=1, initial="rest", noise="white")
    for call in sampled.simulate, sampled.score, torchgpsd.Stream(lags=5).update:
        with pytest.raises(ValueError, match="has an uneven clock"):
            call(RECORD)
