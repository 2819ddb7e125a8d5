"""Training a named or a user's GPyTorch kernel, started from a TC or DC pilot fit."""

import copy
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from itertools import product

import torch
from gpytorch.kernels import Kernel, ScaleKernel
from torch import Tensor

from torchgpsd import kernels
from torchgpsd._inference.conditioning import DensePosterior, Solved
from torchgpsd._inference.model import Model
from torchgpsd._inference.regression import Regression
from torchgpsd._inference.training import Trained, Trainer, can_batch
from torchgpsd._noise.model import Noise
from torchgpsd._observations.observation import Data
from torchgpsd._search.scan import Scan
from torchgpsd._search.space import Space
from torchgpsd._terms.cluster import ClusterTerm
from torchgpsd._terms.kernel import FeatureTerm, KernelTerm, keeps_scale
from torchgpsd._terms.kernel_function import KernelFunction
from torchgpsd._terms.term import Term, is_input
from torchgpsd.kernels._handling import working_copy

_TOLERANCE = 1e-3  # nats
_DISTINCT = 0.1  # nats by which another optimum must win
_MOST_MODES = 1024  # beyond this, taps are the cheaper basis
_CHEAP_TAPS = 200  # up to here too, since taps need no Jacobian and train in batches
_BANDWIDTHS = (0.45, 0.6, 0.8, 1.0, 1.5, 2.5)  # over the frequency of the response's peak
_MAKERS: dict[str, Callable[..., Kernel]] = {
    "tc": kernels.TCKernel,
    "dc": kernels.DCKernel,
    "ss": kernels.SSKernel,
    "di": kernels.DIKernel,
    "hf": kernels.HFKernel,
    "itc": kernels.IntegratedTCKernel,
    "filtered": lambda **options: kernels.FilteredKernel(kernels.TCKernel(**options)),
    "ecls": kernels.ECLSKernel,
    "integrated": kernels.IntegratedKernel,
}

Raws = tuple[float, ...]


def kernels_to_train(space: Space, data: Data) -> list[Kernel]:
    """Rival float64 copies of the kernel, without any scale that the engine learns itself."""
    if isinstance(space.kernel, str):
        family, *shape = space.kernel.split("-")
        return [_MAKERS[family](*shape, dtype=torch.float64, device=data.device)]
    kernel = working_copy(space.kernel, data.device).train()
    if data.step is not None:
        return [kernel]
    if isinstance(kernel, ScaleKernel) and not keeps_scale(kernel):
        kernel = kernel.base_kernel
    if None in space.lags and _never_decays(kernel):
        raise ValueError(
            "the kernel has zero decay, so with lags='auto' its response would never end; give a "
            "positive decay, or a number of lags"
        )
    is_dc = type(kernel) is kernels.DCKernel and not kernel.alternating
    if is_dc and all(each.requires_grad for each in kernel.parameters()):
        # The sign of DC's correlation is learned with its size, as it is under the name "dc".
        twin = copy.deepcopy(kernel)
        twin._set_sign(alternating=True)
        return [kernel, twin]
    return [kernel]


def _never_decays(kernel: Kernel) -> bool:
    try:
        return bool((kernels.gpsd(kernel).quadrature(1, 1).decay <= 0).any())
    except TypeError:  # a kernel from elsewhere, which lives on the pilot's lags
        return False


def kernel_starts(
    function: KernelFunction,
    pilot: Solved,
    background: ClusterTerm,
    as_given: bool,
    other_frequencies: Sequence[float],
) -> Iterator[list[Raws]]:
    """Starting raw parameters for a kernel that replaces `background`, in one list per optimum."""
    block = next(each for each in pilot.observation.blocks if each.group == background.groups[0])
    reach, step = block.lags.time[-1].item() + 1, block.lags.step  # kernels have the user's units
    decay = min(max(math.exp(background.log_decay), 0.5 / reach), 0.5) / step
    taps = pilot.response(block, pilot.mean[:, None])[: int(reach), 0]
    power = torch.fft.rfft(taps, 8192).abs().square()
    peak = max(math.pi * int(power.argmax()) / 4096, 0.02) / step
    if as_given:
        yield [tuple(function.given.tolist())]
    for frequency in (peak, *(each / step for each in other_frequencies)):
        shapes = ((decay, decay), (decay, 5 * decay), (0.3 * decay, decay))  # decay and bandwidth
        yield [function.vector_for(*each, frequency) for each in shapes]
    if function.learns("bandwidth") and function.learns("frequency"):
        # A narrow start stays on one lobe of the response; this one has its mean and its spread.
        angles = torch.linspace(0, math.pi, len(power), dtype=power.dtype, device=power.device)
        centre, variance = mean_and_variance(angles / step, power)
        spread = math.sqrt(variance)
        sizes = ((decay, spread), (decay, spread / 2), (3 * decay, spread))
        yield [function.vector_for(*each, centre) for each in sizes]
    elif function.learns("bandwidth"):
        # A density that cannot move to the response must widen to reach it, or g collapses to zero.
        yield [function.vector_for(decay, ratio * peak, peak) for ratio in _BANDWIDTHS]


def mean_and_variance(points: Tensor, masses: Tensor) -> list[float]:
    weights = (masses + 1e-200) / (masses + 1e-200).sum()
    mean = weights @ points
    return torch.stack([mean, weights @ (points - mean).square()]).tolist()


def fit_kernel(pilots: Sequence[Solved], space: Space, learns_noise: bool = True) -> list[Trained]:
    """Train the kernel from each pilot fit. Several must have the same blocks and white noise."""
    # A pilot's noise model may have absorbed a resonance that its taps missed, so try without it.
    found, noise, data = [], pilots[0].model.noise, pilots[0].observation.data
    noises = dict.fromkeys([noise, Noise(drift=noise.drift)][: 1 + learns_noise])
    for kernel, each in product(kernels_to_train(space, data), noises):
        function = KernelFunction(kernel, data.device, data.step or 1.0)
        starts = (_starts(function, pilot, each, space) for pilot in pilots)
        regressions, families = zip(*starts, strict=True)
        size = len(pilots) if can_batch(families[0][0][0]) else 1
        trained = []
        for begin in range(0, len(pilots), size):
            batch = slice(begin, begin + size)
            trained += _train(regressions[batch], families[batch], learns_noise)
        found.append(trained)
    return [max(each, key=_objective) for each in zip(*found, strict=True)]


def _objective(trained: Trained) -> float:
    return trained.log_evidence + trained.log_prior


def _needs_no_taps(function: KernelFunction, pilot: Solved, space: Space) -> bool:
    """Whether to regress on the kernel's modes: they are cheaper, or must not be truncated."""
    modes = kernels.modes_of(function.kernel)
    if modes is None or not function.has_few_parameters or pilot.observation.data.step:
        return False
    count, taps = modes.power.shape[-1], min(pilot.trained.structure.taps)
    if set(space.lags) == {None}:
        return count <= _MOST_MODES
    return taps > max(4 * count, _CHEAP_TAPS)


def _starts(
    function: KernelFunction, pilot: Solved, noise: Noise, space: Space
) -> tuple[Regression, list[list[Model]]]:
    """The kernel's regression, and families of starting models where it replaces backgrounds."""
    observation, regression = pilot.observation, pilot.trained.regression
    kind: type[KernelTerm | FeatureTerm] = KernelTerm
    if _needs_no_taps(function, pilot, space):
        old = observation.structure  # one unused tap keeps the transient's block
        structure = replace(old, taps=(0,) * len(old.taps), transient=min(old.transient, 1))
        kind, power = FeatureTerm, regression.likelihood_power
        regression = Regression(observation.data.observe(structure), regression.noise, power)
    is_own, is_sampled, others = not isinstance(space.kernel, str), not observation.data.step, []
    if function.learns("frequency") and isinstance(pilot, DensePosterior):
        others.append(Scan(pilot, space.settings.probes, space.seed).poles[0][0].frequency)
    backgrounds = [term for term in pilot.model.terms if isinstance(term, ClusterTerm)]
    rest = tuple(term for term in pilot.model.terms if not isinstance(term, ClusterTerm))

    def term_for(old: ClusterTerm, raws: Raws, stronger: float) -> Term:
        (group,) = old.groups
        delay = space.delay[group] if is_own and is_input(group) else None
        amplitude, tap_variance = max(old.amplitudes[0], 0) + stronger, None
        if is_sampled and is_input(group) and keeps_scale(function.kernel):
            amplitude = -math.log(pilot.noise_variance)
            tap_variance = observation.units.tap(group) ** 2
        return kind(
            groups=old.groups,
            amplitudes=(amplitude,),
            background=True,
            function=function,
            raws=raws,
            start=is_sampled * (1 if delay is None or delay < 0 else delay),
            tap_variance=tap_variance,
        )

    def model_for(raws: Sequence[Raws], stronger: float) -> Model:
        terms = (term_for(old, own, stronger) for old, own in zip(backgrounds, raws, strict=True))
        return Model((*terms, *rest), noise)

    own = (kernel_starts(function, pilot, each, is_own, others) for each in backgrounds)
    return regression, [
        [model_for(raws, stronger) for raws in zip(*family, strict=True) for stronger in (0, 3)]
        for family in zip(*own, strict=True)
    ]


def _train(
    regressions: Sequence[Regression], families: Sequence[list[list[Model]]], learns_noise: bool
) -> list[Trained]:
    """Train each regression from the best start in each of its two best families.

    The best start is also tried at its other amplitude, which can lead to another optimum.
    """
    like, sizes = families[0][0][0], [len(family) for family in families[0]]
    starts = [[model for family in own for model in family] for own in families]
    costs = Trainer(regressions, like, hyperprior=False, learns_noise=False).costs(starts)
    if not costs.amin(-1).isfinite().all():
        raise ValueError(
            "the kernel gives no finite evidence on these lags: it must be finite, positive "
            "semidefinite and not zero throughout; check its parameters, and their units"
        )
    leaders = [each.min(-1) for each in costs.split(sizes, -1)]
    ranks = torch.stack([each.values for each in leaders], -1).argsort(dim=-1, stable=True)
    results = []
    best = ranks.mT[:2].tolist()
    for chosen, twin in (*((each, 0) for each in best), (best[0], 1)):
        models = [families[n][f][int(leaders[f].indices[n]) ^ twin] for n, f in enumerate(chosen)]
        trainer = Trainer(regressions, models[0], hyperprior=False, learns_noise=learns_noise)
        results.append(trainer.results(trainer.descend(models, _TOLERANCE)))
    *others, twins = results
    found = [max(each, key=_objective) for each in zip(*others, strict=True)]
    return [
        twin if _objective(twin) > _objective(own) + _DISTINCT else own
        for own, twin in zip(found, twins, strict=True)
    ]
