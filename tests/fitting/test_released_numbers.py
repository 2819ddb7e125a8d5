"""A fit that leaves nothing to the search gives the numbers of the first release."""

import json

import numpy as np
import pytest

from tests.fitting.released import CASES, NUMBERS, numbers


@pytest.mark.parametrize("case", CASES)
def test_a_fully_specified_fit_gives_the_released_numbers(case):
    """TC and DC by name take the same steps as they did, and differ by rounding alone.

    A kernel instance takes other steps to the same optimum, and stops within 0.01 nats of it.
    """
    expected, found = json.loads(NUMBERS.read_text())[case], numbers(case)
    tolerance = 1e-8 if case.startswith(("tc", "dc")) else 1e-2
    stds = np.array(expected["std"])
    assert found["log_evidence"] == pytest.approx(expected["log_evidence"], abs=tolerance)
    assert found["noise_variance"] == pytest.approx(expected["noise_variance"], rel=tolerance)
    assert found["std"] == pytest.approx(stds, abs=tolerance * stds.max())
    assert found["mean"] == pytest.approx(expected["mean"], abs=tolerance * stds.max())
