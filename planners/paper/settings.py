"""The settings that the paper's two algorithms share."""

from dataclasses import dataclass
from typing import Any

from alp_gym.support import checks
from alp_gym.support.arrays import Seed
from planners.common.constraints import Constrained
from planners.features.base import Features


@dataclass(frozen=True, kw_only=True)
class Settings(Constrained):
    """The settings of both algorithms, beside `discount`, the caps and `constraints`.

    Attributes:
        seed: The same seed gives the same policy.
        features: Φ: a `Features`, or a function from the model to one. By default they are ratios
            to μ₀, which need no table of states, or on a tiny model one for each pair. "hats" is
            an occupancy times hat functions, around a tuned rule.
        base: A policy whose occupancy is μ₀. The default features soften it. By default the best
            standard rule, and each fixed priority, is tried in turn.
        sampling: q₁ and q₂: "uniform", or "features" for in proportion to the features.
        radius: S, the limit on the Euclidean length of θ.
        validate: Return the iterate that simulates best, or the best simple policy if none beats
            it; that policy also decides in states without mass. If false, return the paper's
            answer, with a uniform choice in those states. "report" returns that too, and simulates
            the iterates for the history only.
        rounds: How many programs to solve from each start, each around the last one's policy. By
            default one for features that you give, and otherwise until the gains end.
    """

    seed: Seed = 0
    features: Any = None
    base: Any = None
    sampling: str = "features"
    radius: float | None = None
    validate: bool | str = True
    rounds: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.generator(self.seed)
        if self.validate not in (True, False, "report"):
            raise checks.wrong("validate", self.validate, "True, False or 'report'")
        checks.one_of("sampling", self.sampling, ("uniform", "features"))
        given = self.features
        if not (given is None or given == "hats" or isinstance(given, Features) or callable(given)):
            raise checks.wrong("features", given, "Features, a function that makes them, or 'hats'")
        if self.radius is not None:
            checks.positive("radius", self.radius)
        if self.rounds is not None:
            checks.whole("rounds", self.rounds, 1)
