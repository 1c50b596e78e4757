"""The problem that the options name, as --set changes it, and the policy that they name."""

import re
import zipfile
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from alp_gym import Network, Policy, TabularModel, load_network
from alp_gym.files import overrides
from alp_gym.files.native import NO_LIMIT
from alp_gym.models.base import BaseModel
from alp_gym.networks.catalogue import rybko_stolyar
from alp_gym.networks.model import NetworkModel
from alp_gym.policies.domain import MissingModelError
from alp_gym.problems import named_problem
from alp_gym.support import checks
from planners.cli import coded
from planners.cli.options import Problem
from planners.cli.outputs import RULES_AS_TEXT
from planners.cli.settings import number, numbers
from planners.common.refusals import errors_after
from planners.loading import load_policy
from planners.studies.baselines import rule_called

_DEFAULT = "rybko-stolyar"


def changes_of(problem: Problem) -> dict[str, list[str]]:
    """The values that --set gives for each key."""
    with errors_after("--set:"):
        return overrides.values_of(problem.changes or ())


def has_variants(problem: Problem) -> bool:
    """Whether --set gives several values for some key."""
    return any(len(values) > 1 for values in changes_of(problem).values())


def only_values(problem: Problem) -> dict[str, str]:
    """The one value that it gives for each key."""
    if has_variants(problem):
        raise ValueError("--set: only `compare` takes several values for a key")
    return {path: value for path, (value,) in changes_of(problem).items()}


def model_of(problem: Problem) -> BaseModel:
    """The problem, for a command that takes one value for each key."""
    return maker_of(problem)(only_values(problem))


def maker_of(problem: Problem) -> Callable[[Mapping[str, str]], BaseModel]:
    """A function from one value for each key of --set to the model. A file is read or run once."""
    given = [name for name in (problem.source, problem.network, problem.model) if name is not None]
    if len(given) > 1:
        raise ValueError(f"two problems were given: {given[0]} and {given[1]}")
    source = given[0] if given else _DEFAULT
    further = replace(problem, source=None, network=None, model=None)
    if problem.model is not None or named_problem(source):
        if replace(further, changes=None) != Problem():
            raise ValueError(f"{source} is not a network, so only --set can change it")
        is_ours = problem.model is None
        return coded.made_by(named_problem(source) if is_ours else coded.users_object(problem))
    if source.lower().endswith(".npz") or (Path(source).is_file() and zipfile.is_zipfile(source)):
        if further != Problem():
            raise ValueError(f"{source} is an explicit model, which options cannot change")
        return lambda _: TabularModel.load(source)
    is_default = source.lower().replace("_", "-") == _DEFAULT and not Path(source).is_file()
    network = _default_network(problem) if is_default else _network_at(source, problem)
    return partial(_changed, network, is_default, problem.approximate)


def _changed(
    network: Network, numbered: bool, approximate: bool, values: Mapping[str, str]
) -> NetworkModel:
    with errors_after("--set"):
        network = overrides.overridden(network, values, approximate) if values else network
    return NetworkModel(network, numbered, long_run=False)


def _network_at(source: str, problem: Problem) -> Network:
    if problem.dynamics or problem.arrivals is not None or problem.services is not None:
        raise ValueError(f"--arrivals, --services and --dynamics apply only to {_DEFAULT}")
    network = load_network(source, approximate=problem.approximate, encoding=problem.encoding)
    if problem.buffers is None:
        return network
    buffers = _buffers(problem.buffers, len(network.queues))
    pairs = zip(network.queues, buffers, strict=True)
    return replace(network, queues=[replace(queue, buffer=buffer) for queue, buffer in pairs])


def _default_network(problem: Problem) -> Network:
    changes: dict[str, Any] = {}
    if problem.buffers is not None:
        changes["buffers"] = _buffers(problem.buffers, 4)
    if problem.arrivals is not None:
        changes["arrivals"] = numbers("--arrivals", problem.arrivals, 2)
    if problem.services is not None:
        changes["services"] = numbers("--services", problem.services, 4)
    dynamics = (problem.dynamics or "conserving").strip().lower()
    return rybko_stolyar(**changes, dynamics=dynamics)


def _buffers(text: str, length: int) -> list[Any]:
    """A buffer for each queue, or None where it has no limit. One buffer stands for all."""
    words = re.split(r"[,;\s]+", text.strip().strip("()[]").strip().lower())
    count = 1 if len(words) == 1 else length
    if set(words).isdisjoint(NO_LIMIT):
        buffers = numbers("--buffers", text, count)
    else:
        entries = checks.several("--buffers", words, count, "buffers")
        buffers = [None if word in NO_LIMIT else number("--buffers", word) for word in entries]
    return buffers * (length // count)


def _stored(name: str, model: BaseModel | None = None) -> Policy:
    if not isinstance(policy := load_policy(name, model), Policy):
        raise ValueError(f"POLICY: {name} is for a Gymnasium environment; use it from Python")
    return policy


def policy_and_model(name: str, problem: Problem) -> tuple[Policy, BaseModel]:
    """A saved policy or a rule, and the problem. By default that is the saved policy's own."""
    is_file = Path(name).exists()
    if is_file and Path(name).suffix.lower() in RULES_AS_TEXT and not zipfile.is_zipfile(name):
        raise ValueError(
            f"POLICY: {name} is text; put a rule under the network's key `rules`, and give its name"
        )
    if not is_file or replace(problem, changes=None) != Problem():
        model = model_of(problem)
        return _stored(name, model) if is_file else rule_called(name, model), model
    try:
        policy = _stored(name)
    except MissingModelError:
        policy = None
    if policy is None or (own := policy.domain.model) is None:
        raise ValueError(
            f"{name} was not made for a network, so name its model file too, or give --model"
        )
    if not (values := only_values(problem)):
        return policy, own
    if network := policy.domain.network:
        return policy, _changed(network.network, network.actions.numbered, False, values)
    parameters = own.to_record()["parameters"]  # what else is stored is a benchmark problem
    return policy, coded.made_by(partial(type(own), **parameters))(values)
