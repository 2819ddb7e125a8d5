"""Any GPyTorch kernel as a function of a vector of its raw parameters, for many vectors at once."""

import copy
from collections.abc import Callable, Iterator

import torch
from gpytorch.kernels import Kernel
from linear_operator import to_dense
from torch import Tensor, nn
from torch.func import functional_call, vmap

from torchgpsd import spectra
from torchgpsd.kernels import modes_of
from torchgpsd.kernels._handling import log_prior
from torchgpsd.spectra._parameters import Parametrized

_FEW_PARAMETERS = 12  # up to here, differences give the curvature at little cost
_FEWEST_MAPPED = 3  # for fewer vectors a loop is faster than `vmap`


class _Reader(nn.Module):
    """Lets `functional_call` run any function of the kernel."""

    def __init__(self, kernel: Kernel) -> None:
        super().__init__()
        self.kernel = kernel

    def forward(self, read: Callable[[Kernel], Tensor]) -> Tensor:
        return read(self.kernel)


class KernelFunction:
    """Wraps a float64 `kernel`, which it overwrites. `given` is the initial raw parameters.

    `units` holds a large but sensible change of each entry, where samples are `step` apart.
    """

    def __init__(self, kernel: Kernel, device: torch.device, step: float = 1.0) -> None:
        self.kernel, self._reader, self._device = kernel, _Reader(kernel), device
        self._learned = {n: p for n, p in self._reader.named_parameters() if p.requires_grad}
        self.given, self._can_vmap = self._vector(), True
        self.has_priors = next(kernel.named_priors(), None) is not None
        self.has_few_parameters = len(self.given) <= _FEW_PARAMETERS
        self.units = [
            0.1 / step if name.endswith("frequency") else 1.0
            for name, value in self._learned.items()
            for _ in range(value.numel())
        ]

    def covariance(self, vectors: Tensor, lags: Tensor) -> Tensor:
        """The covariance matrices (vectors, n, n) on `lags` (n, 1)."""
        return self._map(lambda kernel: to_dense(kernel.forward(lags, lags)), vectors)

    def variances(self, vector: Tensor, lags: Tensor) -> Tensor:
        """The prior variances (n,) on `lags` (n, 1), for one vector."""
        return self._map(lambda k: to_dense(k.forward(lags, lags, diag=True)), vector[None])[0]

    def modes(self, vectors: Tensor) -> tuple[Tensor, ...]:
        """The decays, frequencies and powers of a kernel that is all modes: (vectors, modes)."""

        def read(kernel: Kernel) -> Tensor:
            modes = modes_of(kernel)
            assert modes is not None
            return torch.stack([modes.decay, modes.frequency, modes.power])

        return self._map(read, vectors).unbind(1)

    def log_prior(self, vectors: Tensor) -> Tensor:
        return self._map(lambda kernel: vectors.new_zeros(()) + log_prior(kernel), vectors)

    def kernel_at(self, vector: Tensor) -> Kernel:
        self._assign(vector)
        return copy.deepcopy(self.kernel)

    def learns(self, name: str) -> bool:
        """Whether some part of the kernel learns a parameter such as "frequency"."""
        return next(self._learners(name), None) is not None

    def vector_for(self, decay: float, width: float, frequency: float) -> tuple[float, ...]:
        """The vector with this decay, bandwidth and frequency, as far as the kernel learns them.

        A parameter that several parts learn is the user's own design, and is left as given.
        """
        self._assign(self.given)
        starts = {
            "decay": decay,
            "decay_range": (decay / 1.5, 3 * decay),
            "bandwidth": width,
            "radius": torch.e**-width,
            "frequency": frequency,
        }
        for name, value in starts.items():
            owners = list(self._learners(name))
            if len(owners) == 1:
                is_variance = name == "bandwidth" and any(
                    isinstance(each, spectra.Gaussian) for each in owners[0].modules()
                )
                try:
                    setattr(owners[0], name, width**2 if is_variance else value)
                except ValueError:  # outside the user's constraint, so their own start stands
                    continue
        return tuple(self._vector().tolist())

    def _learners(self, name: str) -> Iterator[Parametrized]:
        for module in self.kernel.modules():
            raw = module._parameters.get(f"raw_{name}")
            if isinstance(module, Parametrized) and raw is not None and raw.requires_grad:
                yield module

    def _vector(self) -> Tensor:
        none = torch.zeros(0, dtype=torch.float64, device=self._device)
        return torch.cat([none, *(value.detach().flatten() for value in self._learned.values())])

    def _assign(self, vector: Tensor) -> None:
        for name, value in self._parameters(vector).items():
            self._learned[name].data.copy_(value)

    def _parameters(self, vector: Tensor) -> dict[str, Tensor]:
        parts = vector.split([value.numel() for value in self._learned.values()])
        pairs = zip(self._learned.items(), parts, strict=True)
        return {name: part.view(value.shape) for (name, value), part in pairs}

    def _map(self, read: Callable[[Kernel], Tensor], vectors: Tensor) -> Tensor:
        def evaluate(vector: Tensor) -> Tensor:
            return functional_call(self._reader, self._parameters(vector), (read,))

        if len(vectors) >= _FEWEST_MAPPED and self._can_vmap:
            try:
                return vmap(evaluate)(vectors)
            except RuntimeError:  # the kernel branches on its values; a loop gives the same result
                self._can_vmap = False
        return torch.stack([evaluate(vector) for vector in vectors])
