"""`fit_many` gives each record the result of `fit`, wherever it runs."""

import numpy as np
import pytest
import torch
from gpytorch.kernels import MaternKernel, ScaleKernel
from gpytorch.priors import LogNormalPrior

from tests.fitting.plants import GIVEN, lag, record, resonance, two_by_two
from torchgpsd import Record, errors, fit, fit_many, kernels
from torchgpsd._search.given_kernel import fit_fixed

pytestmark = pytest.mark.filterwarnings("error::torchgpsd.errors.IdentificationWarning")
PAIRS = [
    record(resonance(0.75, 0.4 * seed), 70 + 9 * seed, snr=3.0**seed, seed=seed)
    for seed in range(7)
]
US, YS = zip(*PAIRS, strict=True)
TC = {"kernel": "tc", "lags": 30, **GIVEN}


def assert_as_single_fits(found, pairs, options, tolerance=1e-8):
    assert len(found) == len(pairs)
    for posterior, (u, y) in zip(found, pairs, strict=True):
        single = fit(u, y, **options)
        ours, theirs = posterior.impulse_response(31), single.impulse_response(31)
        torch.testing.assert_close(ours.mean, theirs.mean, rtol=0, atol=tolerance)
        torch.testing.assert_close(ours.std, theirs.std, rtol=0, atol=tolerance)
        assert posterior.log_evidence == pytest.approx(single.log_evidence)


@pytest.mark.parametrize("kernel", ["tc", "dc"])
@pytest.mark.parametrize("more", [{}, {"initial": "unknown", "offset": True}])
def test_a_batch_of_unequal_records_equals_single_fits(kernel, more):
    options = {**TC, "kernel": kernel, **more}
    assert_as_single_fits(fit_many(US, YS, **options), PAIRS, options)


@pytest.mark.parametrize(
    ("kernel", "more"),
    [
        ("ecls-gaussian", {}),
        ("ss", {"initial": "unknown", "offset": True}),
        (kernels.GridFeatureKernel(kernels.IntegratedKernel("cauchy"), 2, 3), {"offset": True}),
        (ScaleKernel(kernels.TCKernel(), outputscale_prior=LogNormalPrior(0.0, 1.0)), {}),
        (MaternKernel(0.5), {}),  # which vmap cannot follow
    ],
)
def test_any_kernel_is_trained_in_batches(kernel, more):
    options = {**TC, "kernel": kernel, **more}
    assert_as_single_fits(fit_many(US[1:5], YS[1:5], **options), PAIRS[1:5], options, 2e-5)


@pytest.mark.parametrize("kernel", ["tc", "hf"])
def test_records_are_factored_together(monkeypatch, kernel):
    sizes, factor = [], torch.linalg.cholesky_ex
    monkeypatch.setattr(
        torch.linalg, "cholesky_ex", lambda a, **kw: sizes.append(len(a)) or factor(a, **kw)
    )
    fit_many(US[:5], YS[:5], **TC | {"kernel": kernel})
    together = sizes.copy()
    assert max(together) >= 5 > min(together)  # those that have converged drop out
    sizes.clear()
    for pair in PAIRS[:5]:
        fit(*pair, **TC | {"kernel": kernel})
    assert 2 * len(together) < len(sizes)


@pytest.mark.parametrize("options", [{}, {"kernel": "ss", "lags": 30}])
def test_fits_that_search_equal_single_fits(options):
    assert_as_single_fits(fit_many(US[1:3], YS[1:3], **options), PAIRS[1:3], options)


def test_channels_may_differ_and_records_and_arrays_are_taken():
    pairs = [two_by_two(120)[1:], PAIRS[3], record(lag(), 9000)]
    assert_as_single_fits(fit_many([Record(*pair) for pair in pairs], **TC), pairs, TC)
    table = np.array([record(lag(0.6), 90, seed=seed) for seed in range(3)])
    assert_as_single_fits(fit_many(table[:, 0], torch.tensor(table[:, 1]), **TC), table, TC)
    assert len(fit_many([], [], **TC)) == 0


def test_a_bad_record_is_named_and_the_others_are_kept():
    us = [US[0], 0 * US[1], US[2], US[3][:-1]]
    with pytest.warns(errors.IdentificationWarning, match="record 1: .*zero throughout.*record 3"):
        found = fit_many(us, YS[:4], **TC)
    assert list(found.errors) == [1, 3]
    assert found[1] is None
    assert_as_single_fits(found[::2], PAIRS[:4:2], TC)
    with pytest.raises(errors.FitManyError, match="record 1") as caught:
        fit_many(us, YS[:4], errors="raise", **TC)
    assert_as_single_fits(caught.value.posteriors[::2], PAIRS[:4:2], TC)


def test_a_failure_within_a_batch_is_traced_to_its_record(monkeypatch):
    def fussy(regressions, *rest):
        if any(each.observation.samples == len(US[2]) for each in regressions):
            raise ArithmeticError("no factor")
        return fit_fixed(regressions, *rest)

    monkeypatch.setattr("torchgpsd.fitting._many.fit_fixed", fussy)
    with pytest.warns(errors.IdentificationWarning, match="1 of 4 .*record 2: no factor"):
        found = fit_many(US[:4], YS[:4], **TC)
    assert_as_single_fits(found[:2], PAIRS[:2], TC)


def test_doubts_name_their_records():
    u, y = record(resonance(0.99))
    with pytest.warns(errors.TruncationWarning, match=r"in 1 records \(1\)"):
        fit_many([US[0], u], [YS[0], y], **TC)


@pytest.mark.parametrize(
    ("ys", "options", "message"),
    [(YS[1:], {}, "pair up"), (YS, {"kernel": "rbf"}, "unknown kernel"), (YS, {"lag": 3}, "lag")],
)
def test_a_fault_in_the_call_is_raised_at_once(ys, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        fit_many(US, ys, **options)


def test_progress_shows_when_asked_or_watched_and_never_in_a_pipe(capsys, monkeypatch):
    monkeypatch.setattr("torchgpsd._progress._PATIENCE", 0)
    fit_many(US, YS, **TC)
    assert capsys.readouterr() == ("", "")
    fit_many(US, YS, progress=True, **TC)
    assert "fitting records" in capsys.readouterr().err
    monkeypatch.setattr("sys.stderr.isatty", lambda: True)
    fit(*record(lag(), 9000), **TC)
    assert "compressing" in capsys.readouterr().err
    fit_many(US, YS, progress=False, **TC)
    assert capsys.readouterr() == ("", "")
