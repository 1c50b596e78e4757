"""A fit with features whose rows are listed, or follow from the model's predecessors.

The features stay as they are, and μ₀ alone moves from round to round.
"""

from collections.abc import Iterator
from typing import Any

from alp_gym.models.base import BaseModel
from alp_gym.models.protocol import count_states
from alp_gym.policies.base import Policy
from alp_gym.policies.domain import Domain
from alp_gym.support.arrays import Floats
from planners import features as library
from planners.common.starts import Exploring, rule_of
from planners.common.tuning import tune
from planners.common.validation import choose_best
from planners.features.base import Features, Joined
from planners.features.stationary import Differences
from planners.paper.fit import STEPS, PaperFit
from planners.paper.listed_program import DifferencesProgram, ListedProgram

_BLUR = 0.25
"""How much the rule explores whose occupancy carries the features "hats"."""


def is_tiny(model: BaseModel) -> bool:
    """Whether each pair can have a feature of its own, with which the program is the exact one."""
    return count_states(model) * model.n_actions <= 1_000


class ListedFit(PaperFit):
    """The rounds with the user's features, with "hats", or with one feature for each pair."""

    def programs(self) -> Iterator[None]:
        """See `PaperFit`."""
        features, base = self.settings.features, self.base
        if self.chooses:
            self.first = self.best = self.judge(self.best_rule)
        if features in (None, "hats") and is_tiny(self.model):
            features = library.indicators(self.model)
        elif features is None:  # the model is past a limit of the program in ratios
            around, rng = base or self.best_rule, self.streams("differences")
            features, base = Differences(self.model, around, self.settings.discount, rng), None
        elif features == "hats":
            features, tuned = self._hats()
            base = base or tuned
        elif not isinstance(features, Features):
            features = features(self.model.given)
        for _ in range(rounds := self.settings.rounds or 1):
            columns = features if base is None else features + self._occupancy(base)
            is_centred = isinstance(columns, Differences) and rounds == 1
            kind = DifferencesProgram if is_centred else ListedProgram
            rng = self.streams("sums" + f", round {len(self.rounds)}" * bool(self.rounds))
            has_base = base is not None or is_centred
            self.begin(
                kind(self.model, columns, has_base, self.settings.discount, rng, self.limits)
            )
            yield
            if not self.iterates:
                return
            base = self._policy(self.iterates[-1])

    def consider(self, theta: Floats, prices: Floats) -> Any:
        """See `PaperFit`."""
        offer = self.judge(self._policy(theta), prices)
        self.best = self.better(self.best, offer) if self.chooses and self.best else offer
        return offer.result

    def _policy(self, theta: Floats) -> Policy:
        return self.program.policy(theta, self.best_rule if self.chooses else None)

    def _occupancy(self, policy: Policy) -> Any:
        seed, discount = self.streams("occupancy"), self.settings.discount
        return library.occupancy(self.model, policy, discount=discount, seed=seed)

    def _hats(self) -> tuple[Features, Policy | None]:
        """The features "hats", and the policy for their μ₀."""
        rules = [rule for rule, _ in self.ranked.values()]
        best = rules[0]
        if rule := rule_of(best):
            rules.append(tune(rule, self.streams, self.clock))
            losses = [self.validator(r, STEPS).average_loss for r in (best, rules[-1])]
            best = (best, rules[-1])[choose_best(losses)]
        if self.limits and len(rules) > 1:  # a mixture of occupancies has exactly its linear costs
            return Joined([self._occupancy(rule) for rule in rules]), None
        blurred = self._occupancy(Exploring(Domain.of(self.model), best, _BLUR))
        return blurred + library.hat_products(self.model, blurred), best
