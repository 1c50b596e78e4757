"""The rules that a fitted policy has to beat."""

from alp_gym import Network
from alp_gym.evaluation.comparison import Comparison
from alp_gym.evaluation.horizon import Horizon, for_horizon
from alp_gym.models.base import BaseModel
from alp_gym.networks.model import NetworkModel
from alp_gym.policies.base import Policy
from planners.common.baselines import tuned_thresholds
from planners.common.constraints import Constrained, Limits
from planners.common.fitting import Clock, Streams
from planners.common.starts import rules_for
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
    tuned = tuned_thresholds(model, validator, Limits(model, Constrained()), Clock())
    return rules | {name: one.rule for name, one in tuned.items()}


def contenders(screened: Comparison) -> list[str]:
    """The policies that are behind the best by at most twice the half-width of the difference."""
    gaps = {name: screened.difference(name, screened.best) for name in screened}
    return [name for name, (behind, error) in gaps.items() if behind <= 2 * error]
