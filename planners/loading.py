"""Stored policies."""

import importlib
from typing import Any

from alp_gym.episodes.policy import EpisodePolicy
from alp_gym.policies.base import Policy
from alp_gym.policies.domain import Domain, MissingModelError
from alp_gym.resolve import as_model
from alp_gym.support import formats, storage
from planners.common.report import Report

_POLICY_MODULES = (
    "alp_gym.policies.table",
    "alp_gym.policies.perceptron",
    "alp_gym.policies.staged",
    "alp_gym.policies.timed",
    "alp_gym.policies.nearest",
    "alp_gym.policies.outside",
    "planners.paper.policy",
    "planners.paper.ratios.policy",
    "planners.sb3.policy",
    "planners.common.starts",
    "planners.values.policy",
    "planners.reporting.rules.policy",
)
"""Importing these makes their kinds of policy known to `Policy.restore`."""


def load_policy(path: storage.PathLike, model: Any = None) -> Policy:
    """A policy that `save` stored. Loading reads arrays and JSON, and never runs code.

    Args:
        path: The file.
        model: Needed only for a model that you wrote, if the policy asks it before it acts.
    """
    for module in _POLICY_MODULES:
        importlib.import_module(module)
    with formats.read_archive(path, "policy") as stored:
        if stored["policy"]["kind"] == EpisodePolicy.kind:
            player: Any = EpisodePolicy.from_records(stored["domain"], stored["policy"])
            player.report = stored["report"] and Report.from_record(stored["report"])
            return player
        domain = Domain.from_record(stored["domain"])
    if model is not None:
        domain = domain.attach(as_model(model))
    with formats.damage_in(path, "policy", unless=MissingModelError):
        policy = Policy.restore(domain, stored["policy"])
        policy.report = stored["report"] and Report.from_record(stored["report"])
    return policy
