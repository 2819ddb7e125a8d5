import numpy as np
import pytest
import torch

from tests.oracles import assert_close, dense_posterior
from torchgpsd.linalg._evidence import (
    condition,
    covariance_root,
    dense_terms,
    solve,
)


def problem(samples, taps, rank):
    rng = np.random.default_rng(0)
    return [torch.tensor(rng.normal(size=s)) for s in ((samples, taps), samples, (taps, rank))]


@pytest.mark.parametrize("sizes", [(12, 5, 5), (12, 5, 2), (4, 9, 9)])
def test_every_route_agrees_with_dense_conditioning(sizes):
    rows, y, root = problem(*sizes)
    prior = root @ root.mT
    evidence, mean, covariance = dense_posterior(rows.numpy(), y.numpy(), prior.numpy(), 1.0)
    energy, log_det = dense_terms(rows, y, prior)
    assert_close(-(energy + log_det + len(y) * np.log(2 * np.pi)) / 2, evidence)
    solution = solve(rows, y, prior)
    assert_close(prior @ solution.score, mean)
    assert_close(prior - prior @ solution.information @ prior, covariance)
    for each in (root, covariance_root(prior)):
        found, spread = condition(rows, y, each)
        assert_close(found, mean)
        assert_close(spread @ spread.mT, covariance)


@pytest.mark.parametrize("sizes", [(6, 3, 2), (3, 5, 5)])
def test_gradients_match_differences_across_a_batch(sizes):
    def terms(rows, y, root):
        return dense_terms(rows, y, root @ root.mT)

    rows, y, root = problem(*sizes)
    arguments = [each.requires_grad_() for each in (rows, y, torch.stack([root, root.cos()]))]
    assert torch.autograd.gradcheck(terms, arguments)


def test_a_root_follows_a_diagonal_that_decays():
    lags = np.arange(60)
    prior = 0.1 ** np.maximum.outer(lags, lags)
    root = covariance_root(torch.tensor(prior))
    assert_close(root.square().sum(-1).numpy() / prior.diagonal(), np.ones(60))
