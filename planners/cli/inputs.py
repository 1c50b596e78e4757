"""From the command line's words to models, policies and numbers."""

import dataclasses
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from alp_gym import heuristics
from alp_gym.models.protocol import Model
from alp_gym.networks.catalogue import rybko_stolyar
from alp_gym.networks.model import NetworkModel
from alp_gym.policies.base import Policy
from alp_gym.support import checks, numerals
from planners.loading import load_policy


@contextmanager
def _blaming(option: str) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{option}: {error}") from None


def _tidy(value: float) -> Any:
    return int(value) if value.is_integer() and abs(value) < 2**53 else value


def number(option: str, text: str | None) -> Any:
    """An option's number, or None where it was not given."""
    with _blaming(option):
        return None if text is None else _tidy(numerals.parse_number(text))


def numbers(option: str, text: str, length: int | None = None) -> list[Any]:
    """An option's list of numbers."""
    with _blaming(option):
        return [_tidy(value) for value in numerals.parse_numbers(text, length)]


@dataclasses.dataclass(frozen=True)
class Problem:
    """The options that say which problem is meant."""

    buffers: str | None = None
    arrivals: str | None = None
    services: str | None = None
    dynamics: str | None = None

    def model(self) -> Model:
        """The problem."""
        settings: dict[str, Any] = {
            name: numbers(f"--{name}", text, length)
            for name, length in (("buffers", 4), ("arrivals", 2), ("services", 4))
            if (text := getattr(self, name)) is not None
        }
        if self.dynamics is not None:
            settings["dynamics"] = self.dynamics.strip().lower()
        return NetworkModel(rybko_stolyar(**settings), numbered=True)


def policy_and_model(name: str, problem: Problem) -> tuple[Policy, Model]:
    """A saved policy, by default with the network that it was made for, or a standard rule."""
    if Path(name).exists():
        if problem != Problem():
            return load_policy(name, model := problem.model()), model
        policy = load_policy(name)
        if policy.domain.network is None:
            raise ValueError(f"{name} was not made for a network, so name its model file too")
        return policy, policy.domain.network
    model = problem.model()
    rules = heuristics.standard_rules(model) if isinstance(model, NetworkModel) else {}
    for known, rule in rules.items():
        if name.casefold() == known.casefold():
            return rule, model
    expected = f"a policy file or a rule ({', '.join(rules)})"
    raise ValueError(f"{checks.wrong('POLICY', name, expected)}{checks.suggestion(name, rules)}")
