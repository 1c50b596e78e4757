"""The rules that a fitted policy has to beat."""


from alp_gym import Network
from alp_gym.evaluation.horizon import Horizon, for_horizon
from alp_gym.events import matrices
from alp_gym.heuristics import scores, standard_rules
from alp_gym.models.base import BaseModel
from alp_gym.networks.model import NetworkModel
from alp_gym.policies.base import Policy
from alp_gym.policies.domain import Domain
from alp_gym.policies.score import ScorePolicy, Scores
from planners.cli.comparing import rules_for
from planners.common.baselines import tuned_rules
from planners.common.constraints import Constrained, Limits
from planners.common.fitting import Clock, Streams
from planners.common.validation import Validator


def all_rules(network: Network, horizon: float | str | None = None) -> dict[str, Policy]:
    """Every standard rule that applies, as `alp-gym compare` has them.

    Thresholds for admission and batches are tuned, on numbers that no evaluation uses.
    """
    model: BaseModel = NetworkModel(network)
    rules, span = rules_for(model), None
    if horizon is not None:
        model, span = for_horizon(model), Horizon.of(model, horizon)
    validator = Validator(model, Streams(0), None, None, span)
    tuned = tuned_rules(model, validator, Limits(model, Constrained()), Clock())
    return rules | {name: one.rule for name, one in tuned.items()}


def assigning_rules(network: Network) -> dict[str, Policy]:
    """The index rules as a call centre's planner would run them, where pools share queues.

    A standard rule fills the highest index first. These solve a transport problem for the highest
    total index, which can be far better, because it leaves no agent idle for want of a swap.
    """
    model = NetworkModel(network)
    table = model.table
    if table.instants is not None or not (matrices.claims(table).sum(axis=0) > 1).any():
        return {}
    c_mu, theta = scores.c_mu(model), scores.of_queue(model, scores.abandonment_rates(model))
    indices = {"c-mu": c_mu, "fastest free server": matrices.option_effects(table)[0]}
    if (theta > 0).all():
        indices["c-mu/theta"] = c_mu / theta
    by_name = {name: scores.fixed(model, index) for name, index in indices.items()}
    for name, rule in standard_rules(model).items():
        if name in ("generalised c-mu", "LONGER", "MaxWeight"):
            by_name[name] = Scores.of(rule)
    return {
        f"{name}, assigned": ScorePolicy(
            Domain.of(model), one.to_rule()._replace(may_idle=True, assigns=True)
        )
        for name, one in by_name.items()
    }
