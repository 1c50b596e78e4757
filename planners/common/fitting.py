"""What every planner's fit shares: its random numbers, and its clock."""

import time
from dataclasses import dataclass, field

import numpy as np

from alp_gym.support import checks
from alp_gym.support.arrays import Seed

_FITTING = 0xF17
"""Keeps a fit's streams apart from those of an evaluation with the same seed."""


class Streams:
    """Independent generators by purpose and number, the same whenever they are asked for."""

    def __init__(self, seed: Seed) -> None:
        self.entropy = int(checks.generator(seed).integers(2**63))

    def __call__(self, purpose: str, number: int = 0) -> np.random.Generator:
        """The generator for one use."""
        return np.random.default_rng([_FITTING, self.entropy, number, *purpose.encode()])


@dataclass
class Clock:
    """The time since a fit began, and how much it may take."""

    budget: float | None = None
    began: float = field(default_factory=time.perf_counter)

    @property
    def seconds(self) -> float:
        """The time so far."""
        return time.perf_counter() - self.began

    def allows(self, seconds: float = 0.0, share: float = 1.0) -> bool:
        """Whether that much more work would end within a share of the budget."""
        return self.budget is None or self.seconds + seconds <= share * self.budget
