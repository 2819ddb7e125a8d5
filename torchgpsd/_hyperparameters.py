"""How a part of a model tells the optimiser what it learns."""

from typing import NamedTuple, Protocol, Self


class Range(NamedTuple):
    """The bounds of a hyperparameter, and the mean and deviation of its Gaussian hyperprior."""

    lower: float
    upper: float
    mean: float
    std: float


class Free(NamedTuple):
    """One learned hyperparameter.

    Attributes:
        places: The entries of its owner's `values` that it moves. They keep their differences.
        range: Its bounds and hyperprior.
        unit: A large but sensible step in it.
        pool: Hyperparameters with the same label expect to be alike, to within `pool_std`.
    """

    places: tuple[int, ...]
    range: Range
    unit: float = 1.0
    pool: str | None = None
    pool_std: float = 0.0


class Learned(Protocol):
    """A term of the prior, or a noise model."""

    @property
    def values(self) -> tuple[float, ...]:
        """All that sets its shape, learned or not."""

    def free(self) -> list[Free]: ...

    def with_values(self, values: tuple[float, ...]) -> Self: ...
