"""What the user has given, and what is left to the search."""

from dataclasses import dataclass, field

from gpytorch.kernels import Kernel

from torchgpsd._noise.model import Noise
from torchgpsd._search.settings import Settings


@dataclass(frozen=True)
class Options:
    """`lags` and `delay` hold one entry for each input. None stands for "auto"."""

    kernel: str | Kernel
    lags: tuple[int | None, ...]
    delay: tuple[int | None, ...]
    initial: str = "auto"
    offset: bool = True
    noise: str = "auto"
    seed: int = 0
    feedback: bool | None = None
    integrators: int | None = None
    drift: bool | None = None
    outliers: bool | None = None
    densities: tuple[Kernel, ...] = ()
    settings: Settings = field(default_factory=Settings)

    @property
    def learns_density(self) -> bool:
        return self.kernel == "auto"

    @property
    def closed_form(self) -> bool:
        """Whether all terms have derivatives in closed form, and need no autograd."""
        return self.kernel in ("auto", "tc", "dc") and not self.densities

    @property
    def is_fixed(self) -> bool:
        """Whether the structure and the noise model are all given."""
        given = None not in (*self.lags, *self.delay) and self.initial != "auto"
        return (
            given
            and self.noise == "white"
            and not (self.integrators or self.drift or self.outliers)
        )

    @property
    def first_noise(self) -> Noise:
        """White, unless the level is known to wander."""
        return Noise(drift=-5.0) if self.drift else Noise()

    def allows(self, choice: bool | int | None) -> bool:
        """Whether one of the four options for field records is on, or may be switched on."""
        return self.noise != "white" if choice is None else bool(choice)
