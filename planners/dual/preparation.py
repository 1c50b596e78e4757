"""What a fit does before its rounds: it finds its starts, chooses a method, and improves them."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

from alp_gym.heuristics.reserves import reserving_rules
from alp_gym.heuristics.shown_ages import by_shown_ages
from alp_gym.heuristics.standard import assigned_rules
from alp_gym.models.offers import Offer
from alp_gym.policies.base import Policy
from alp_gym.policies.domain import Domain
from alp_gym.policies.score import ScorePolicy
from planners.common.baselines import tuned_thresholds
from planners.common.fitting import Fit
from planners.common.starts import (
    best_beating,
    own_rules,
    promising_rules,
    ranked_rules,
    rule_of,
    rules_by_age,
)
from planners.common.tuning import EVOLUTION, tune
from planners.common.validation import Validator
from planners.dual.checkpoint import Checkpoint
from planners.dual.methods import METHODS, choose
from planners.dual.needs import Task
from planners.dual.plain_runs import judged

Starts = dict[str, Policy]
"""The policies that a fit begins from, by name. The best is first."""

_SHARE_ALONE = 0.8
"""The share of a time budget by which tuning ends, where only the validation follows it."""


def first(starts: Starts) -> Policy:
    """The best start."""
    return next(iter(starts.values()))


@dataclass
class Preparation:
    """The stages before the rounds. `starts` is up to date after each, in case of an interrupt.

    Attributes:
        task, validator: What to minimise, and how to simulate.
        fit, checkpoint: The fit's clock and random numbers, and its progress.
        starts: The user's start, or at first the model's simple policies.
        from_twin: Gives further starts, the most promising last. It is None if the user chose the
            method.
    """

    task: Task
    validator: Validator
    fit: Fit
    checkpoint: Checkpoint
    starts: Starts
    from_twin: Callable[[Task], Starts] | None

    def run(self) -> list[Policy]:
        """Take every stage. Returns the policies from which the method's searches should begin."""
        task, checkpoint = self.task, self.checkpoint
        is_network = Offer.EVENTS in task.model.offers
        others = self._rank_rules() if is_network and not task.given else []
        if len(self.starts) > 1 and not is_network:
            losses = {name: judged(task, (one, 0.0, ())) for name, one in self.starts.items()}
            order = sorted(losses, key=lambda name: losses[name].pessimistic_loss)
            self.starts = {name: self.starts[name] for name in order}
        task = replace(task, start=first(self.starts))
        if checkpoint.method == "auto":
            checkpoint.method = choose(task)
        method, (name, rule) = METHODS[checkpoint.method], next(iter(self.starts.items()))
        may_assign = method.general and not task.given
        assigned = self._best_beating(assigned_rules(task.model) if may_assign else {})
        from_twin = (
            self.from_twin if task.indirect and method.general and not rule.outside else None
        )

        if assigned and method.rounds:
            self.starts, rule = {}, first(assigned)
        elif method.tunes(task) and rule.score_rule is not None:
            self.starts = {name: rule}
            share = EVOLUTION.budget_share if method.rounds or from_twin else _SHARE_ALONE
            rule = self.starts[f"{name}, tuned"] = self._tuned(task, share, bool(method.rounds))
        self.starts = assigned | self.starts
        if method.rounds is None:
            checkpoint.write([], [], now=True)
        further = from_twin(task) if from_twin else {}
        self.starts |= further
        if method.from_each_start(task):
            return list(self.starts.values())
        return [next(filter(rule_of, reversed(further.values())), rule), *others]

    def _rank_rules(self) -> list[Policy]:
        """The promising rules. Before them come, each if it is better, the best with tuned
        thresholds, the best written one, and the best that goes by ages.

        That last kind has steep scores, which a search is slow to leave. So if one leads, this
        returns the best rule of another kind, for a second search.
        """
        model = self.task.model
        arguments = model, self.validator, self.task.limits, self.fit.clock
        ranked = ranked_rules(model, self.validator, self.fit.clock)
        self.starts = promising_rules(ranked, *arguments[1:])
        if tuned := tuned_thresholds(*arguments):
            name = min(tuned, key=lambda name: tuned[name].rank)
            self.starts = {name: tuned[name].rule, **self.starts}
        written = own_rules(model) | reserving_rules(model) | rules_by_age(model)
        plain = {name: rule for name, rule in written.items() if not rule.reads_ages}
        self.starts = self._best_beating(plain) | self.starts
        shown = {name: by_shown_ages(rule) for name, rule in written.items() if rule.reads_ages}
        by_age = self._best_beating({name: rule for name, rule in shown.items() if rule})
        others, self.starts = [first(self.starts)] * len(by_age), by_age | self.starts
        return others

    def _best_beating(self, others: Mapping[str, Policy]) -> Starts:
        return best_beating(
            first(self.starts), others, self.validator, self.task.limits, self.fit.clock
        )

    def _tuned(self, task: Task, share: float, rounds_follow: bool) -> Policy:
        """What the evolution strategy makes of the start. Rounds meet the bounds themselves."""
        own = ScorePolicy(Domain.of(task.model), task.rule.rule)  # its trials run in this model
        limits = None if rounds_follow else task.limits
        settings = task.streams, self.fit.clock, task.executor, limits, task.horizon, share
        return self.checkpoint.tuned_rule(own.domain, lambda: tune(own, *settings))
