"""Policies that score each option of a table of events, and so never list joint actions."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from alp_gym.events import scoring
from alp_gym.events.model import events_of
from alp_gym.events.table import EventTable
from alp_gym.models.protocol import as_ints
from alp_gym.policies.base import Policy
from alp_gym.policies.domain import Domain
from alp_gym.policies.plain_scores import plain_scores
from alp_gym.support.arrays import Array, Floats, Ints, by_lane


@dataclass(frozen=True)
class Scores:
    """A `ScoreRule` at temperature 0, with dense slopes. In this form rules are built and added.

    Attributes:
        base, by_level, may_idle, reserves, by_wait, allowances, waits_from: As in `ScoreRule`.
        slopes: `(options, variables)`.
    """

    base: Floats
    slopes: Floats
    by_level: Floats
    may_idle: bool = False
    reserves: Array = field(default_factory=lambda: np.zeros(0, scoring.RESERVE))
    by_wait: Floats = field(default_factory=lambda: np.zeros(0))
    allowances: Floats = field(default_factory=lambda: np.zeros(0))
    waits_from: Floats = field(default_factory=lambda: np.zeros(0))

    @classmethod
    def zero(cls, table: EventTable, levels: int = 0) -> "Scores":
        """Scores of 0 to fill in, with room in `by_level` for so many levels of each variable."""
        n, m = len(table.bounds), len(table.options)
        by_level = np.zeros((n, levels, m) if levels else (0, 1, m))
        return cls(np.zeros(m), np.zeros((m, n)), by_level)

    @classmethod
    def of(cls, policy: "ScorePolicy") -> "Scores":
        """A copy of a policy's scores."""
        rule = policy.rule
        slopes = np.zeros((len(rule.base), len(policy.domain.bounds)))
        slopes[np.repeat(np.arange(len(slopes)), np.diff(rule.first)), rule.column] = rule.slope
        return cls(
            rule.base.copy(),
            slopes,
            rule.by_level.copy(),
            rule.may_idle,
            rule.reserves,
            rule.by_wait,
            rule.allowances,
            rule.waits_from,
        )

    def at(self, states: Ints) -> Floats:
        """`(n, options)`: the scores in these states."""
        levels = np.minimum(states, self.by_level.shape[1] - 1).T
        tabled = sum(table[own] for table, own in zip(self.by_level, levels, strict=False))
        return np.asarray(self.base + states @ self.slopes.T + tabled)

    def times(self, factor: float) -> "Scores":
        """These scores, each multiplied by a factor."""
        scaled = {name: factor * getattr(self, name) for name in ("base", "slopes", "by_level")}
        return replace(self, **scaled)

    def __add__(self, other: "Scores") -> "Scores":
        """The sum of the scores, with the reserves and the weights of waits of the first."""
        tables = [one.by_level for one in (self, other) if len(one.by_level)] or [self.by_level]
        levels = max(table.shape[1] for table in tables)
        # The last level stands for all higher ones, so a shorter table repeats it.
        padded = [t[:, np.minimum(np.arange(levels), t.shape[1] - 1)] for t in tables]
        sums = self.base + other.base, self.slopes + other.slopes, np.sum(padded, axis=0)
        first = self.reserves, self.by_wait, self.allowances, self.waits_from
        return Scores(*sums, self.may_idle or other.may_idle, *first)

    def to_rule(self) -> scoring.ScoreRule:
        """The form that kernels read."""
        rule = scoring.linear_rule(self.base, self.slopes, may_idle=self.may_idle)
        by_level = np.ascontiguousarray(self.by_level)
        rule = rule._replace(
            by_wait=self.by_wait, allowances=self.allowances, waits_from=self.waits_from
        )
        return rule._replace(by_level=by_level, reserves=self.reserves)


class ScorePolicy(Policy):
    """Each unit of effort goes to the option with the highest score that has work for it.

    In a simple table a tie is broken by a fair coin. In any other, the options are filled in order
    of score, or for the highest total if the rule assigns. The simulator runs it in compiled code.

    Args:
        domain: The problem, whose model must be a table of events.
        rule: The score of each option, as a function of the state.
    """

    kind, other_kinds = "score", ("age", "rule", "tilted")

    def __init__(self, domain: Domain, rule: scoring.ScoreRule) -> None:
        super().__init__(domain)
        if (model := events_of(domain.model)) is None:
            raise ValueError("a policy that scores options needs a network")
        self.model = model
        self.rule = rule
        self.reads_ages = len(rule.by_wait) > 0

    @property
    def score_rule(self) -> scoring.ScoreRule:
        """See `Policy`."""
        return self.rule

    def scores(self, states: Ints) -> Floats:
        """`(n, options)`: higher is better."""
        return self._decide(states)[0]

    def efforts(self, states: Ints, scores: Floats | None = None) -> Floats:
        """`(n, options)`: the expected units on each option, by its own scores or by these."""
        return self._decide(states, scores)[1]

    def _decide(self, states: Ints, scores: Floats | None = None) -> tuple[Floats, Floats]:
        self.require_decisions()
        table, given = self.model.table, scores is not None
        room = scoring.new_workspace(table, len(states))
        if scores is not None:
            room.score[:] = scores.T
        efforts = np.empty_like(room.score)
        scoring.decide_lanes(table, self.rule, by_lane(states), room, efforts, given)
        return room.score.T, efforts.T

    def act(self, states: Ints, rng: np.random.Generator | None) -> Ints:
        """The environment's action in each valid state; the most probable without `rng`."""
        if self.model.table.simple:
            return self.model.actions.draw(self._by_unit(states), rng)
        return self.model.actions.from_allocations(as_ints(self.efforts(states)))

    def pairs(self, states: Ints) -> tuple[Ints, Ints, Floats]:
        """See `Policy`."""
        actions, n = self.model.actions, len(states)
        if self.model.table.simple:  # a tie makes it randomise
            actions.require_listable()
            return super().pairs(states)
        return np.arange(n), actions.number(as_ints(self.efforts(states))), np.ones(n)

    def _by_unit(self, states: Ints) -> list[Floats]:
        """For each unit of a simple table, the probability of each of its choices."""
        table = self.model.table
        parts = np.split(self.efforts(states), table.decisions["first"][1:], axis=1)
        if not table.idling:
            return parts
        idle = [1 - part.sum(axis=1, keepdims=True) for part in parts]
        idle = [np.where(chance > 1e-12, chance, 0.0) for chance in idle]  # less is only rounding
        return [np.hstack(choices) for choices in zip(parts, idle, strict=True)]

    def _probabilities(self, states: Ints) -> Floats:
        actions = self.model.actions
        if self.model.table.simple:
            return actions.joint(self._by_unit(states))
        return actions.certain(actions.number(as_ints(self.efforts(states))))

    def plain_form(self) -> dict[str, Any] | None:
        """See `Policy`."""
        if len(self.rule.tilts):
            return None
        return plain_scores(self.model, self.rule, Scores.of(self).slopes)

    def _fields(self) -> dict[str, Any]:
        fields = self.rule._asdict()
        # These are their names in stored files.
        fields["bends"], fields["by_due"] = fields.pop("by_level"), fields.pop("waits_from")
        further = {
            name: fields.pop(name).tolist()
            for name in ("reserves", "by_wait", "allowances", "by_due")
        }
        if any(further.values()):  # a kind of its own, which no older release misreads
            fields |= {"kind": "rule", **further}
        if len(tilts := fields.pop("tilts")):
            fields |= {"kind": "tilted", "tilts": tilts}
        return fields

    @classmethod
    def from_record(cls, domain: Domain, record: Mapping[str, Any]) -> Self:
        """The inverse of `to_record`. Checks every shape that compiled code will trust."""
        base = np.array(record["base"], float)
        by_level = np.array(record["bends"], float)
        slopes = np.zeros((len(base), len(domain.bounds)))
        rows = np.repeat(np.arange(len(base)), np.diff(record["first"]))
        slopes[rows, record["column"]] = record["slope"]
        rule = scoring.linear_rule(base, slopes, record["temperature"], bool(record["may_idle"]))
        first_come = np.ones(len(base) * (record["kind"] == "age"))
        by_wait = np.array(record.get("by_wait", first_come), float)
        kept = [(*row, scoring.FIRM_FLOOR)[:4] for row in record.get("reserves", ())]
        reserves = np.array(kept, scoring.RESERVE)
        allowances = np.array(record.get("allowances", 0 * by_wait), float)
        rule = rule._replace(by_level=by_level, reserves=reserves)
        waits_from = np.array(record.get("by_due", ()), float)
        rule = rule._replace(by_wait=by_wait, allowances=allowances, waits_from=waits_from)
        rule = rule._replace(tilts=np.array(record.get("tilts", rule.tilts), float))
        policy = cls(domain, rule._replace(assigns=bool(record.get("assigns"))))
        (variables, levels, width), table = by_level.shape, policy.model.table
        fits = base.shape == (width,) == table.options.shape
        fits &= {by_wait.shape, waits_from.shape, reserves.shape} <= {(0,), (width,)}
        fits &= rule.tilts.shape in (
            (0, 1, 0),
            (variables, levels, 0),
            (variables, levels, width + 1),
        )
        fits &= allowances.shape == by_wait.shape
        fits &= all(0 <= first <= last <= len(table.decisions) for _, first, last, _ in reserves)
        if not fits or variables not in (0, len(domain.bounds)) or levels < 1:
            raise ValueError("the scores do not fit the network")
        return policy
