"""The policy that a fit starts from."""

import numpy as np

from alp_gym import heuristics
from alp_gym.models.protocol import Model
from alp_gym.policies.base import Policy
from alp_gym.policies.domain import Domain
from alp_gym.policies.score import ScorePolicy
from planners.common.constraints import Limits
from planners.common.referee import Referee
from planners.common.wrappers import Exploring


def simple_policies(model: Model) -> dict[str, Policy]:
    """The standard rules of a network, or for another model the uniform policy."""
    domain = Domain.of(model)
    if domain.network is None:
        return {"uniform": Exploring(domain)}
    return dict(heuristics.standard_rules(domain.network))


def ranked_rules(model: Model, referee: Referee) -> dict[str, tuple[Policy, float]]:
    """The simple policies and their losses, best first. Of two that act alike, one is left out."""
    by_loss: dict[float, tuple[str, Policy]] = {}
    for name, rule in simple_policies(model).items():
        by_loss.setdefault(referee(rule, 2**22).average_loss, (name, rule))
    return {name: (rule, loss) for loss, (name, rule) in sorted(by_loss.items())}


def promising_rules(model: Model, referee: Referee, limits: Limits) -> dict[str, Policy]:
    """The best simple policy, and then the stable fixed priorities.

    Different priorities lead a search to different local optima. With constraints, the best policy
    is the one that comes closest to meeting them.
    """
    ranked = ranked_rules(model, referee)
    stable = {name: rule for name, (rule, loss) in ranked.items() if loss < np.inf}
    options = stable or {name: rule for name, (rule, _) in ranked.items()}
    best = min(
        options, key=lambda name: limits.excess(referee.average(options[name], limits, 2**22))
    )
    fixed = {
        n: r for n, r in stable.items() if isinstance(r, ScorePolicy) and not len(r.rule.slope)
    }
    return {best: options[best], **fixed}
