"""The savings of the search: few steps for each model, and none that cannot change its score."""

import numpy as np
import pytest
import torch
from scipy import signal

from experiments.reports import binary, lag
from torchgpsd._inference.model import Model
from torchgpsd._inference.regression import Regression
from torchgpsd._inference.training import Trainer, train
from torchgpsd._noise.model import Noise
from torchgpsd._observations.sampled import SampledData
from torchgpsd._observations.structure import Structure
from torchgpsd._search.effort import Effort
from torchgpsd._search.search import Search
from torchgpsd._search.space import Options, Space
from torchgpsd._terms.mode import ModeTerm


def real_mode(amplitude, log_decay):
    return ModeTerm(groups=(0,), amplitudes=(amplitude,), log_decay=log_decay)


@pytest.fixture
def search():
    """With the true model of a lag in coloured noise as its best."""
    u, shocks = np.random.default_rng(1).normal(size=(2, 800))
    y = lag(5, u) + signal.lfilter([0.05], [1, -0.9], shocks)
    data = SampledData.of([(torch.tensor(u[:, None]), torch.tensor(y))], torch.device("cpu"))
    options = Options("auto", (None,), (None,))
    search = Search(data, Space.of(options, data))
    structure = Structure((1,), (0,), (None,), "rest", True)
    search.visit(structure, [Model((real_mode(4.0, -1.5),), Noise((-1.5,), 2.0))])
    return search


def test_a_model_whose_noise_is_held_scores_as_if_it_were_learned(search):
    search.tighten()
    search.accept(search.revisit(search.best, remember=False))
    best = search.best
    larger = best.model.added(real_mode(-4.0, -3.0))
    held, learned = (search.revisit(best, larger, remember=each) for each in (True, False))
    assert held.model.noise == best.model.noise
    assert learned.parameters.noise_entries == 2
    assert best.noise_occam > 3  # which a held model must be charged too
    assert search.score(held) == pytest.approx(search.score(learned), abs=0.3)


def test_a_model_that_gains_much_learns_its_noise_again(search):
    late = search.revisit(search.best, delays=(2,), remember=False)
    search.accept(late, alone=True)
    right = search.revisit(late, delays=(1,))
    assert right is search.best
    assert np.tanh(right.model.noise.reflections[0]) == pytest.approx(-0.9, abs=0.04)
    assert right.model.noise != late.model.noise


def test_the_curvature_of_slow_poles_holds_away_from_the_optimum():
    rng = np.random.default_rng(1)
    u = binary(rng, 6000, 400)
    y = lag(60, lag(200, u)) + 0.01 * rng.normal(size=6000)
    data = SampledData.of([(torch.tensor(u[:, None]), torch.tensor(y))], torch.device("cpu"))
    regression = Regression(data.observe(Structure((1,), (0,), (None,), "rest", True)), Noise())
    start = Model((real_mode(4.0, -np.log(200.3)), real_mode(4.0, -np.log(60.2))))
    trainer = Trainer([regression], start, hyperprior=True, learns_noise=False)
    theta = trainer.parameters.pack([start])
    for entry in (1, 3):  # the decays
        step = 1e-3 * torch.eye(4, dtype=theta.dtype)[entry]
        low, mid, high = (trainer.objective(theta + k * step, trainer.index) for k in (-1, 0, 1))
        bend = (low.cost - 2 * mid.cost + high.cost).item() / 1e-6
        assert 0.5 < mid.curvature[0, entry, entry] / bend < 2
    found = train(regression, [start], 0.03)
    assert found.evaluations < 10
    assert [np.exp(-t.log_decay) for t in found.model.terms] == pytest.approx([200, 60], rel=0.03)


def test_only_decisive_gains_are_paid_from_the_reserve_and_only_while_it_lasts():
    effort, spent = Effort(reserve=10.0), []
    for score in (0, 49, 51, 200):
        effort.spent += 3
        effort.note(score, decisive=50)
        spent.append(effort.spent)
    assert spent == [0, 3, 0, 2]
