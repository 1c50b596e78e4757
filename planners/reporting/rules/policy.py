"""A short rule as a policy, which is stored as its clauses."""

from collections.abc import Mapping, Sequence
from typing import Any, Self

from alp_gym.events.table import NONE
from alp_gym.networks.model import NetworkModel
from alp_gym.policies.domain import Domain
from alp_gym.policies.score import ScorePolicy
from alp_gym.support import checks
from planners.reporting.rules import form, words
from planners.reporting.rules.form import Clause, Decider, Override


class ShortRule(ScorePolicy):
    """A policy that follows a short rule. Its scores and its words come from the same clauses.

    Attributes:
        clauses: A clause for each decider, in the order in which they choose.
    """

    kind = "short rule"

    def __init__(self, model: NetworkModel, clauses: Sequence[Clause]) -> None:
        super().__init__(Domain.of(model), form.to_scores(model, clauses).to_rule())
        self.clauses, self._network = tuple(clauses), model

    @property
    def instructions(self) -> list[tuple[str, str]]:
        """The name of each server, dispatch and admission, and what it does."""
        return words.instructions(self._network, self.clauses)

    @property
    def conventions(self) -> str:
        """How to read the instructions."""
        return " ".join(words.conventions(self._network, self.clauses))

    @property
    def words(self) -> list[str]:
        """A line for each server, dispatch and admission, and one on how to read them."""
        return [*map(": ".join, self.instructions), self.conventions]

    def _fields(self) -> dict[str, Any]:
        clauses = [
            {**clause._asdict(), "exceptions": [one._asdict() for one in clause.exceptions]}
            for clause in self.clauses
        ]
        return {"clauses": clauses}

    @classmethod
    def from_record(cls, domain: Domain, record: Mapping[str, Any]) -> Self:
        """The inverse of `to_record`. Checks that the clauses are ones that the words can say."""
        if (model := domain.network) is None:
            raise ValueError("a short rule needs a network")
        deciders, conditions = form.deciders_of(model), form.conditions_of(model)
        if sorted(one["decider"] for one in record["clauses"]) != list(range(len(deciders))):
            raise ValueError("the clauses do not fit the network")
        clauses = [_clause(one, deciders[one["decider"]], conditions) for one in record["clauses"]]
        return cls(model, clauses)


def _clause(record: Mapping[str, Any], decider: Decider, conditions: Mapping[int, int]) -> Clause:
    exceptions = [Override(**one) for one in record["exceptions"]]
    for move, queue, variable, threshold, above in exceptions:
        checks.one_of("move", move, form.MOVES if decider.may_skip else (form.FIRST, form.LAST))
        checks.whole("queue", queue, NONE if move == form.SKIP else 0, decider.width - 1)
        checks.whole("threshold", threshold, 0 if above else 1, conditions[variable])
    clause = Clause(**{**record, "order": tuple(record["order"])}).with_exceptions(*exceptions)
    if (
        sorted(clause.order) != list(range(decider.width))
        or len(exceptions) > form.MAX_EXCEPTIONS
        or (clause.stays and decider.stations[0].setting is None)
        or (clause.by_length and decider.width == 1)
    ):
        raise ValueError(f"the clause of {decider.name} does not fit the network")
    return clause
