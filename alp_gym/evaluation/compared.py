"""What the forms of a comparison, as a table and as a sheet, read of it."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple, Protocol

from alp_gym.evaluation.results import Evaluation


class Difference(NamedTuple):
    """One policy's average loss minus another's, with the half-width of its 95% interval."""

    value: float
    half_width: float


class Compared(Protocol):
    """These members of a `Comparison`."""

    @property
    def results(self) -> Mapping[str, Evaluation]:
        """The evaluations by name."""

    @property
    def queues(self) -> tuple[str, ...]:
        """The names of the queues."""

    @property
    def fit_seconds(self) -> Mapping[str, float]:
        """How long each fitted policy took."""

    @property
    def optimum(self) -> float | None:
        """What no policy can beat, if that is known."""

    @property
    def best(self) -> str:
        """The name with the lowest average loss."""

    def difference(self, name: str, other: str) -> Difference:
        """`name`'s average loss minus `other`'s."""

    def __getitem__(self, name: str) -> Evaluation: ...
    def __iter__(self) -> Iterator[str]: ...
