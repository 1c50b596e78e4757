"""A policy as one JSON file, which a short program in any language can follow.

The manual defines the format. It has three forms: scores, a table of states, and a neural network.
A policy of any other kind becomes a table.
"""

import json
import warnings
from typing import Any

import numpy as np

from alp_gym.events.model import events_of
from alp_gym.models.base import BaseModel
from alp_gym.models.protocol import count_states, states_at
from alp_gym.networks.model import network_of
from alp_gym.policies.base import Policy
from alp_gym.policies.outside import as_policy
from alp_gym.policies.table import table_of
from alp_gym.resolve import as_model
from alp_gym.support import checks, formats, storage
from alp_gym.support.arrays import Ints, Seed, chunks
from planners.common.starts import rule_of
from planners.common.visits import visits_of

MAX_STATES = 2_000_000
_STEPS = 2**24, 2**19
"""The steps in which the visited states are found, if the policy is compiled and if it is not."""


def export_policy(env: Any, policy: Any, path: storage.PathLike, *, seed: Seed = 0) -> None:
    """Write the policy's most probable decisions as JSON.

    Where its states are too many to list and it has no formula to write, the file has those that it
    visits, and a warning says so.

    Args:
        env: An environment, a network or a model.
        policy: Any policy that `alp_gym.evaluate` takes, and that decides from the observation.
        path: The file to write.
        seed: The seed of the simulation that finds the visited states.
    """
    storage.require_writable(path)
    model = as_model(env).underlying
    policy = as_policy(model, policy)
    policy.require_decisions()
    network = network_of(model)
    content = {
        "format": "alp-gym portable policy",
        "version": formats.VERSIONS["portable policy"],
        "observation": list(network.names if network else model.state_names),
        "decisions": [
            {"name": control.name, "units": units, "options": control.queues}
            for control, units in zip(network.layout.controls, network.actions.units, strict=True)
        ]
        if network
        else None,
        "policy": _form(model, policy, checks.generator(seed)),
    }
    storage.write_text(path, json.dumps(content, default=lambda array: array.tolist()) + "\n")


def _form(model: BaseModel, policy: Policy, rng: np.random.Generator) -> dict[str, Any]:
    if formula := policy.plain_form():
        return formula
    if (count := _count(model)) <= MAX_STATES:
        return _table(model, policy, states_at(model, np.arange(int(count))), None)
    if (table := table_of(policy)) and table.elsewhere and rule_of(table.elsewhere):
        return _table(model, policy, table.usual_states(), _form(model, table.elsewhere, rng))
    visited = visits_of(model, policy, None, rng, _STEPS).states[:MAX_STATES]
    warnings.warn(
        f"the file has the {len(visited):,} states that the policy visited in a long run; in any "
        "other it takes the decision of the nearest, which may not be the policy's own",
        stacklevel=3,
    )
    return _table(model, policy, visited, None)


def _count(model: BaseModel) -> float:
    try:
        return count_states(model)
    except checks.TooLargeError:
        return np.inf


def _table(model: BaseModel, policy: Policy, states: Ints, otherwise: Any) -> dict[str, Any]:
    """In a network, a decision is the number of units on each option."""
    actions = np.concatenate([policy.act(states[part], None) for part in chunks(len(states), 4096)])
    if own := events_of(policy.domain.network or model):
        actions = own.actions.allocate(own.actions.to_choices(actions, len(states)))
    return {"form": "table", "states": states, "actions": actions, "otherwise": otherwise}
