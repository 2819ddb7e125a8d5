"""The models of several outputs, trained as one: the poles that they share move together.

The outputs' noises are taken to be independent, so the log evidence is a sum over them.
"""

import math
from collections import Counter
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchgpsd._inference.model import Model
from torchgpsd._inference.regression import Regression
from torchgpsd._inference.training import Trained, Trainer
from torchgpsd._terms.mode import ModeTerm, SharedPole, shared_modes
from torchgpsd.linalg._newton import Minimum, Point, minimize


@dataclass(frozen=True)
class Joint:
    """Each output's model at the joint optimum; `score` is log evidence less Occam penalty.

    In `models`, each shared pole's prior is its posterior given the other outputs. So a model that
    is then trained alone stays at the joint optimum, and has the joint posterior's uncertainty.
    """

    trained: list[Trained]
    models: list[Model]
    score: float


def train_jointly(
    regressions: Sequence[Regression], models: Sequence[Model], tolerance: float, steps: int
) -> Joint:
    """Maximise the joint evidence at fixed noise. A shared pole must start equal in all models."""
    users = Counter(term.shared.label for model in models for _, term in shared_modes(model.terms))
    trainers, keys = [], []
    for number, (regression, model) in enumerate(zip(regressions, models, strict=True)):
        for place, term in shared_modes(model.terms):
            model = model.replaced(place, _with_split_prior(term, users[term.shared.label]))
        trainers.append(Trainer([regression], model, hyperprior=True, learns_noise=False))
        keys.append(_keys(trainers[-1], number))
    places = {key: place for place, key in enumerate(dict.fromkeys(k for own in keys for k in own))}
    indices = [trainers[0].index.new_tensor([places[key] for key in own]) for own in keys]

    def gathered(parts: Sequence[Tensor]) -> Tensor:
        whole = parts[0].new_zeros(len(places))
        for index, part in zip(indices, parts, strict=True):
            whole[index] = part
        return whole

    def summed(parts: Sequence[Tensor]) -> Tensor:
        whole = parts[0].new_zeros((len(places),) * parts[0].ndim)
        for index, part in zip(indices, parts, strict=True):
            whole[index if part.ndim == 1 else (index[:, None], index)] += part
        return whole

    visited: list[tuple[Tensor, list[Point]]] = []

    def objective(theta: Tensor, _: Tensor) -> Point:
        points = [t.objective(theta[:, i], t.index) for t, i in zip(trainers, indices, strict=True)]
        visited.append((theta, points))
        gradient = summed([each.gradient[0] for each in points])
        curvature = summed([each.curvature[0] for each in points])  # type: ignore[index]
        return Point(theta, sum(each.cost for each in points), gradient[None], curvature[None])  # type: ignore[arg-type]

    layouts = [trainer.parameters for trainer in trainers]
    start = gathered([each.pack([each.like])[0] for each in layouts])
    lower, upper = gathered([e.lower for e in layouts]), gathered([e.upper for e in layouts])
    found = minimize(objective, start[None], lower, upper, tolerance, steps)
    points = next(points for theta, points in visited if torch.equal(theta, found.theta))
    ends = (
        Minimum(p.theta, p.cost, p.curvature, found.converged, p.theta, 0 * p.cost)  # type: ignore[arg-type]
        for p in points
    )
    trained = [trainer.results(end)[0] for trainer, end in zip(trainers, ends, strict=True)]

    precision = summed([torch.cholesky_inverse(each.prior_root()) for each in layouts])
    root = torch.linalg.cholesky(torch.linalg.inv(precision))
    values, vectors = torch.linalg.eigh((root.mT @ found.curvature[0] @ root).nan_to_num(0, 0, 0))
    variances = (root @ vectors).square() @ values.clamp_min(1).reciprocal()
    constant = sum(each.observation.constant for each in regressions)
    score = -found.cost.item() - constant - values.clamp_min(1).log().sum().item() / 2
    parts = zip(trained, points, indices, strict=True)
    informed = [_with_prior_from_others(each, point, variances[i]) for each, point, i in parts]
    return Joint(trained, informed, score if math.isfinite(score) else -math.inf)


def _with_split_prior(term: ModeTerm, users: int) -> ModeTerm:
    """Widen a shared pole's hyperprior so that its product over `users` models is the usual one."""
    assert term.shared is not None
    ranges = [free.range for free in replace(term, shared=None, pooled=False).free()]
    means, stds = tuple(r.mean for r in ranges), tuple(r.std * users**0.5 for r in ranges)
    return replace(term, shared=term.shared._replace(means=means, stds=stds))


def _shared_entries(trained: Trainer | Trained) -> dict[int, tuple[int, int]]:
    """Map each shared pole's entries of `theta` to (term index, 0 for decay or 1 for frequency)."""
    found, owners = {}, trained.parameters.owners
    for place, term in shared_modes(trained.parameters.like.terms):
        first = owners.index(place) + len(term.groups)
        found.update({first + k: (place, k) for k in range(1 + term.rings)})
    return found


def _keys(trainer: Trainer, output: int) -> list[Hashable]:
    """A key for each entry of `theta`, equal across outputs for the entries that they share."""
    labels = {place: t.shared.label for place, t in shared_modes(trainer.parameters.like.terms)}
    shared = {n: ("pole", labels[place], k) for n, (place, k) in _shared_entries(trainer).items()}
    return [shared.get(n, (output, n)) for n in range(len(trainer.parameters.owners))]


def _with_prior_from_others(trained: Trained, point: Point, variances: Tensor) -> Model:
    """The model with each shared pole's prior set to its posterior given the other outputs."""
    parameters, model = trained.parameters, trained.model
    broad = parameters.prior_root().square().sum(-1)
    own = 1 / trained.hyperparameter_root.square().sum(-1) - 1 / broad
    others = 1 / torch.maximum(1 / variances - own, 1 / broad)
    slope = point.gradient[0] - (trained.theta[0] - parameters.prior_mean) / broad
    units = parameters.matrix.amax(-1)
    means, stds = ((trained.theta[0] + others * slope) * units).tolist(), others.sqrt() * units
    for place, term in shared_modes(model.terms):
        entries = [n for n, (owner, _) in _shared_entries(trained).items() if owner == place]
        prior = SharedPole(
            term.shared.label, tuple(means[n] for n in entries), tuple(stds[entries].tolist())
        )
        model = model.replaced(place, replace(term, shared=prior))
    return model
