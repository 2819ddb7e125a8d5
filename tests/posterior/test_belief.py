import numpy as np
import pytest
import torch
from scipy import signal

from tests.oracles import assert_close
from torchgpsd._inference.belief import CoefficientPosterior, average
from torchgpsd._inference.simulation import simulate
from torchgpsd._observations.basis import Basis
from torchgpsd._terms.term import Source

LAGS = np.arange(-5, 900)


def basis(first, taps, exponents=(), starts=()):
    poles, starts = np.array(exponents, complex), np.array(starts, int)
    return Basis(first, taps, torch.tensor(poles), torch.tensor(starts))


def functions(of):
    """The basis on `LAGS`, one function a column."""
    columns = [lag == LAGS for lag in range(of.first, of.first + of.taps)]
    for exponent, start in zip(of.exponents.tolist(), of.starts.tolist(), strict=True):
        time = LAGS - start
        z = np.exp(exponent * time) * (time >= 0)
        columns += [z.real, z.imag, time * z.real, time * z.imag]
    return np.array(columns, float).T


def belief(bases, levels, seed=0):
    rng, size = np.random.default_rng(seed), 1 + sum(each.size for each in bases)
    mean, root = rng.normal(size=size), rng.normal(size=(size, 3))
    sources = tuple(Source("transient", n) for n in range(len(bases) - len(levels)))
    return CoefficientPosterior(tuple(bases), levels, *map(torch.tensor, (mean, root)), sources)


BASES = [
    basis(2, 4),
    basis(-3, 5, [-0.06 + 0.7j, -0.2, -0.1 + 3j], [-3, 1, 4]),
    basis(1, 0, [-0.1 + 2j], [1]),
]


@pytest.mark.parametrize("of", BASES)
def test_values_sums_and_transforms(of):
    unit, dense = torch.eye(of.size, dtype=torch.float64), functions(of)
    picks, angles = np.array([700, 0, 5, 4, 6, 40]), np.array([0, 0.7, -1.1, np.pi, 7.0])
    assert_close(of.at(torch.tensor(LAGS), unit), dense)
    assert_close(of.accumulated(torch.tensor(LAGS[picks]), unit), dense.cumsum(0)[picks])
    assert_close(
        of.transform(torch.tensor(angles), unit), np.exp(-1j * np.outer(angles, LAGS)) @ dense
    )
    assert_close(of.gain(unit), dense.sum(0))


@pytest.mark.parametrize("experiment", [None, 1])
def test_simulation_is_a_convolution_with_the_whole_past(experiment):
    bases, levels = [*BASES[:2], basis(0, 2), BASES[2]], (0.5, -2.0)
    found, before = belief(bases, levels), np.array([1.0, 3.0])
    u = np.random.default_rng(0).normal(size=(30, 2))
    offset, *shares = np.split(found.mean.numpy(), np.cumsum([1, *(b.size for b in bases[:-1])]))
    taps = [functions(each) @ share for each, share in zip(bases, shares, strict=True)]
    whole = np.r_[np.tile(before, (900, 1)), u, np.tile(before, (5, 1))] - levels
    expected = offset + sum(signal.lfilter(taps[i], 1, whole[:, i])[-30:] for i in range(2))
    expected += taps[3][5:35] if experiment else 0
    outputs = simulate(
        found, torch.tensor(u), torch.tensor(before), experiment, found.mean[:, None]
    )
    assert_close(outputs[:, 0], expected)


def test_an_average_has_the_moments_of_the_mixture():
    members = [
        (0.5, belief(BASES[:2], (1.0,), 1)),
        (0.3, belief([BASES[1]], (1.0,), 2)),
        (0.2, belief(BASES[::-2], (1.0,), 3)),
    ]

    def moments(of):
        values = torch.column_stack([of.mean, of.root])
        parts = [functions(each)[:40] @ share.numpy() for each, share in of.blocks(values)]
        values = np.vstack([values[:1], *parts, np.zeros((80 - 40 * len(parts), len(values.T)))])
        return values[:, 0], values @ values.T

    for order, found in enumerate(moments(average(members))):
        assert_close(found, sum(weight * moments(each)[order] for weight, each in members))
    with pytest.raises(ValueError, match="different input levels"):
        average([members[0], (0.5, belief(BASES[:1], (2.0,)))])
