"""Choosing the prior of one output: a broad kernel, panels to suit it, then modes one by one."""

import math
from collections.abc import Callable

import torch
from gpytorch.kernels import Kernel
from gpytorch.priors import LogNormalPrior
from torch import Tensor

from torchgpsd.continuous._regression import Experiment, Regression
from torchgpsd.continuous._training import Prior, Trained, train
from torchgpsd.kernels import DCKernel, ModeKernel, SSKernel, TCKernel
from torchgpsd.linalg._evidence import matvec, solve
from torchgpsd.spectra import Modes

# Each makes a kernel from a decay rate and options.
FAMILIES: dict[str, Callable[..., Kernel]] = {
    "tc": TCKernel,
    "dc": lambda decay, **options: DCKernel(decay, bandwidth=decay, **options),
    "ss": SSKernel,
}
FIRST_PANELS = 48
_MOST_MODES = 4
_MOST_MOVES = 4
_TELLING = 2.0  # nats
_SHARPEST = 60  # the highest ratio of frequency to decay that is scanned for a mode


def first_fit(regression: Regression, kernel: str | Kernel) -> Trained:
    """Train one kernel; a family starts from every time scale that the record can show."""
    experiment, root = regression.experiment, regression.root
    if isinstance(kernel, str):
        family = FAMILIES["tc" if kernel == "auto" else kernel]
        kernels = [_tethered(family, decay, root) for decay in _decays(experiment, 4)]
    else:
        kernels = [kernel]
    # The starts err on the strong side: from a weak one the evidence slides to g = 0.
    powers = [root.new_full((experiment.blocks, 1), power) for power in (3.0, 9.0)]
    drift = root.new_zeros(())
    return train(regression, [Prior((k,), power, drift) for k in kernels for power in powers])


def refine(trained: Trained, max_panels: int) -> Trained:
    """Move the panels to where the prior needs them, and double them while the evidence rises."""
    experiment = trained.regression.experiment
    count = min(max(len(trained.regression.panels.widths), FIRST_PANELS), max_panels)
    for _ in range(_MOST_MOVES):
        old, new = trained.regression.panels, experiment.adapted(trained.covariance, count)
        missed = new.errors(trained.covariance).sum() / old.errors(trained.covariance).sum()
        if missed > 0.8 and new.edges[-1] <= old.edges[-1]:
            break
        trained = train(experiment.compress(new), [trained.prior])
    while count < max_panels:
        count = min(2 * count, max_panels)
        if (regression := finer(trained, count)) is None:
            break
        trained = train(regression, [trained.prior])
    return trained


def finer(trained: Trained, count: int) -> Regression | None:
    """The regression on `count` panels, if the record can tell that they are better."""
    experiment = trained.regression.experiment
    panels = experiment.adapted(trained.covariance, count)
    if trained.noiseless or len(panels.widths) <= len(trained.regression.panels.widths):
        return None
    regression = experiment.compress(panels)
    gain = trained.prior.evidence(regression)[0] - trained.log_evidence
    return regression if gain > _TELLING else None


def grow(trained: Trained, max_panels: int) -> Trained:
    """Try the smooth kernel in place of the rough one, then add modes while they pay."""
    trained = max(trained, first_fit(trained.regression, "ss"), key=lambda each: each.merit)
    for _ in range(_MOST_MODES):
        larger = train(trained.regression, _with_a_mode(trained))
        if larger.merit <= trained.merit:
            break
        trained = refine(larger, max_panels)
    return trained


def _tethered(family: Callable[..., Kernel], decay: float, like: Tensor) -> Kernel:
    """A kernel whose prior peaks at `decay`, and lets it move by a few factors of e.

    Once modes explain the response, a free kernel would shrink to a spike that fits the noise.
    """
    prior = LogNormalPrior(like.new_tensor(math.log(decay) + 1), like.new_ones(()))
    return family(decay, decay_prior=prior, dtype=like.dtype, device=like.device)


def _decays(experiment: Experiment, ratio: float) -> list[float]:
    slowest = 2 / experiment.duration
    count = round(math.log(experiment.duration / experiment.step, ratio))
    return [slowest * ratio**k for k in range(max(count, 1))]


def _with_a_mode(trained: Trained) -> list[Prior]:
    """Starts with one more mode, which may be faint, or may take over from the broad kernel."""
    kernels, powers, drift = trained.prior.kernels, trained.prior.powers, trained.prior.drift
    decay, frequency = _strongest_mode(trained)
    mode = ModeKernel(decay, frequency, dtype=powers.dtype, device=powers.device)
    broad, modes = powers[:, :1], powers[:, 1:]
    return [
        Prior((*kernels, mode), torch.cat([broad - relief, modes, broad - faintness], 1), drift)
        for relief, faintness in ((0, 3), (0, 0), (2, 0))
    ]


def _strongest_mode(trained: Trained) -> tuple[float, float]:
    """The decay and frequency of the damped sinusoid that best explains what the prior leaves."""
    regression, experiment = trained.regression, trained.regression.experiment
    nodes = regression.panels.nodes
    decay = nodes.new_tensor(_decays(experiment, 1.6)).unsqueeze(-1)
    frequency = decay * torch.arange(0.5, _SHARPEST, dtype=nodes.dtype, device=nodes.device)
    visible = frequency < math.pi / experiment.step
    modes = Modes(decay.expand_as(frequency)[visible], frequency[visible], nodes.new_ones(()))
    pairs = modes.features(nodes.unsqueeze(-1)).unflatten(-1, (2, -1)).permute(2, 1, 0)

    solution = solve(regression.rows, regression.target, trained.prior.covariance(regression))
    effects = torch.cat([pairs @ block for block in regression.by_block(solution.rows.mT)], 1)
    strongest = _projected_energy(effects, solution.target).argmax()
    return modes.decay[strongest].item(), modes.frequency[strongest].item()


def _projected_energy(vectors: Tensor, target: Tensor) -> Tensor:
    """The squared length of `target` within the span of each set of `vectors`."""
    vectors = torch.nn.functional.normalize(vectors, dim=-1, eps=1e-300)
    moments = vectors @ target
    inverse = torch.linalg.pinv(vectors @ vectors.mT, rtol=1e-10, hermitian=True)
    return (moments * matvec(inverse, moments)).sum(-1)
