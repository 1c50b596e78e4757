"""The short rule that the commands `compare` and `fit` show, and the option that saves it."""

from collections.abc import Mapping
from typing import NamedTuple

from alp_gym.evaluation.comparison import Comparison
from alp_gym.models.base import BaseModel
from alp_gym.networks.model import require_network
from alp_gym.policies.base import Policy
from alp_gym.policies.domain import Domain
from alp_gym.support import storage
from planners.cli import terminal
from planners.reporting.rules.form import deciders_of
from planners.reporting.rules.policy import ShortRule
from planners.reporting.rules.search import caps_of
from planners.reporting.verdict import Levels, beside_full_policy

NAME = "short rule"
"""Its name in the results."""


class Shortened(NamedTuple):
    """A short rule, and how it fares beside the policy from which it was derived."""

    rule: ShortRule
    remark: str


def has_rules(model: BaseModel) -> bool:
    """Whether the problem is a network with something to decide."""
    network = Domain.of(model).network
    return bool(network and deciders_of(network))


def require_savable(path: str | None, model: BaseModel) -> None:
    """Refuse now a --save-rule that could not be honoured after the work."""
    if path is not None:
        if not has_rules(require_network(model, "--save-rule")):
            raise ValueError("--save-rule: this network has nothing to decide, so it has no rule")
        storage.require_writable(path)


def describe(
    results: Comparison, short: Mapping[str, ShortRule], name: str, policy: Policy, levels: Levels
) -> Shortened | None:
    """The rule in `short`, if there is one, with a remark on it and the policy of this name."""
    if not short:
        return None
    if not results[name].stable:
        return Shortened(short[NAME], "The full policy has no average loss to compare it with.")
    return Shortened(short[NAME], beside_full_policy(results, NAME, name, levels, caps_of(policy)))


def print_rule(rule: ShortRule, title: str, *remarks: str) -> None:
    """Print a rule's words under a title."""
    terminal.print_lines("", f"{title}:")
    terminal.print_lines(*(f"  {name}: {words}" for name, words in rule.instructions))
    terminal.print_lines(rule.conventions, *remarks)
