"""A roster under a rule, simulated, and judged by the targets."""

from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace

import numpy as np

from alp_gym.evaluation.periods import tallies_by_period
from alp_gym.heuristics import Rule
from alp_gym.networks.derived import pool_size
from alp_gym.networks.description import Network
from alp_gym.networks.model import NetworkModel
from alp_gym.networks.rules import Clauses
from alp_gym.networks.shifts import Cover
from alp_gym.support.arrays import Floats, Ints
from planners.reporting.roster import Levels, Target


@dataclass(frozen=True)
class Trial:
    """What some cycles showed of a roster.

    Attributes:
        people, on_duty: The people on each tour, and the servers that they give.
        rule: The rule that the servers followed.
        cost, cycles: The wages in a cycle, and the number of cycles that were simulated.
        levels: Those of each target.
    """

    people: Floats
    on_duty: Ints
    rule: Clauses
    cost: float
    cycles: int
    levels: Sequence[Levels]

    @property
    def passes(self) -> bool:
        """Whether every target is surely met, in each of its periods."""
        return not any(one.short(surely=True).any() for one in self.levels)


@dataclass(frozen=True)
class Bench:
    """Simulates rosters. Trials with the same `jobs` meet the same jobs."""

    cover: Cover
    targets: Sequence[Target]
    seed: int
    executor: Executor | None

    def roster(self, people: Floats, rule: Clauses, cycles: int, jobs: int = 0) -> Trial:
        """The trial of so many people on each tour."""
        on_duty, cost = self.cover.on_duty(people), self.cover.costs @ people
        levels = self.levels(self.cover.staffed(on_duty), rule, cycles, jobs)
        return Trial(people, on_duty, rule, float(cost + self.cover.other_wages), cycles, levels)

    def levels(self, network: Network, rule: Clauses, cycles: int, jobs: int = 0) -> list[Levels]:
        """Those of the network with any servers on duty."""
        model = NetworkModel(replace(network, rules={}), long_run=False).with_waits()
        policy, seed = Rule(model, fitted_to(network, rule)), self.seed + jobs
        cycle = self.cover.cycle, self.cover.slots
        tallies = tallies_by_period(model, policy, cycle, cycles, seed, self.executor)
        return [target.levels(tallies) for target in self.targets]


def fitted_to(network: Network, rule: Clauses) -> Clauses:
    """The rule, in which no pool keeps all its servers free."""
    sizes = {server.name: pool_size(server) for server in network.servers if server.count}

    def most(at: str | None) -> int:
        return sizes.get(at or "", min(sizes.values(), default=1)) - 1

    return tuple(
        replace(one, keep_free={q: min(n, most(one.at)) for q, n in one.keep_free.items()})
        for one in rule
    )


def logit(share: Floats | float) -> Floats:
    """The logarithm of the odds."""
    return np.asarray(np.log(share) - np.log1p(-np.asarray(share)))
