"""A small fit runs on one thread, and leaves the pools as it found them."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from threadpoolctl import threadpool_info, threadpool_limits

from tests.fitting.plants import GIVEN, lag, record
from torchgpsd import Stream, fit, fit_continuous, fit_frequency_response, fit_many

pytestmark = pytest.mark.filterwarnings("ignore::torchgpsd.errors.IdentificationWarning")
U, Y = record(lag(), 100)
TC, OMEGA = {"kernel": "tc", "lags": 20, **GIVEN}, np.geomspace(0.1, 10, 20)
CALLS = {
    "fit": lambda: fit(U, Y, **TC),
    "many": lambda: fit_many([U], [Y], **TC),
    "stream": lambda: Stream(**TC).update(U, Y).fit(),
    "continuous": lambda: fit_continuous(np.arange(100), U, Y, kernel="tc", max_panels=8),
    "frequency": lambda: fit_frequency_response(OMEGA, 1 / (1 + 1j * OMEGA), 0.01),
}


def threads():
    pools = (each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas")
    return {torch.get_num_threads(), *pools}


@pytest.fixture
def seen(monkeypatch):
    """The numbers of threads at the first factorisation, where two were set."""
    found, factor, before = set(), torch.linalg.cholesky_ex, torch.get_num_threads()

    def spy(*arguments, **options):
        found.update(() if found else threads())
        return factor(*arguments, **options)

    monkeypatch.setattr(torch.linalg, "cholesky_ex", spy)
    with threadpool_limits(2, "blas"):
        torch.set_num_threads(2)
        yield found
        torch.set_num_threads(before)


@pytest.mark.parametrize("name", CALLS)
def test_a_small_fit_has_one_thread_and_gives_the_others_back(name, seen):
    CALLS[name]()
    assert (seen, threads()) == ({1}, {2})


def test_a_large_fit_keeps_its_threads(seen):
    fit(*record(lag(), 3000), **TC | {"lags": 500})
    assert seen == {2}


@pytest.mark.usefixtures("seen")
def test_they_are_given_back_after_an_error_and_after_concurrent_fits():
    with pytest.raises(ValueError, match="zero throughout"):
        fit(0 * U, Y, **TC)
    assert threads() == {2}
    with ThreadPoolExecutor(3) as pool:
        assert len([*pool.map(lambda _: CALLS["fit"](), range(12))]) == 12
    with ThreadPoolExecutor(1) as pool:
        assert threads() == pool.submit(threads).result() == {2}
