"""Features over pairs of a state and an action, for `SubgradientALP` and `SampledALP`."""

from collections.abc import Sequence
from typing import Any

from alp_gym.heuristics import LBFS, Longer
from alp_gym.policies.outside import as_policy
from alp_gym.resolve import as_model, as_network_model
from alp_gym.support import checks
from alp_gym.support.arrays import Seed
from planners.common.fitting import Streams
from planners.features.base import Features
from planners.features.regions import Bands, Boxes
from planners.features.stationary import Differences
from planners.features.tables import hat_products, indicators, occupancy

__all__ = [
    "Features",
    "bands",
    "boxes",
    "differences",
    "hat_products",
    "indicators",
    "occupancy",
    "paper",
]


def bands(env: Any, intervals: Sequence[Sequence[int]]) -> Features:
    """For each action and inclusive interval: the states whose total queue length is in it."""
    return Bands(as_network_model(env, "bands"), intervals).on_states()


def boxes(env: Any, intervals: Sequence[Sequence[int]]) -> Features:
    """For each action and each way to give every queue one inclusive interval: those states."""
    return Boxes(as_network_model(env, "boxes"), intervals).on_states()


def differences(
    env: Any, policy: Any, *, discount: float | None = None, seed: Seed = 0
) -> Features:
    """Differences between the occupancies of a policy and of up to 32 policies near it.

    The last feature is the occupancy of the policy itself, slightly softened. The occupancies are
    exact where the model's transitions can be listed, and simulated where they cannot.

    Args:
        env: An environment, a network or a model.
        policy: Anything that `evaluate` takes.
        discount: The discount of the occupancies, or None for the long run.
        seed: Draws the nearby policies.
    """
    model = as_model(env).underlying
    model.actions.require_listable()
    if discount is not None:
        checks.fraction("discount", discount)
    policy, rng = as_policy(model, policy), Streams(seed)("differences")
    return Differences(model, policy, discount, rng)


def paper(env: Any) -> Features:
    """The paper's set: two heuristics' occupancies, 40 loss intervals and 324 boxes."""
    model = as_network_model(env, "the paper's features")
    flat = bands(model, [(low, low + 4) for low in range(1, 50, 5)])
    flat += boxes(model, [(0, 10), (11, 20), (21, 25)])
    return occupancy(model, Longer(model)) + occupancy(model, LBFS(model)) + flat
