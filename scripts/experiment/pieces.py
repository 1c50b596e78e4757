"""The experiment as independent pieces, each a fit and its evaluations."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cache
from typing import Any, NamedTuple

import gymnasium as gym

from alp_gym.heuristics import LBFS, Longer
from alp_gym.policies.base import Policy
from experiment.protocols import judge, short_run_occupancy
from planners import SampledALP, SubgradientALP, features
from planners.common.report import Round
from planners.features.base import Joined
from planners.paper.policy import OccupancyPolicy

DYNAMICS = ("conserving", "literal")
RULES = {"LONGER": Longer, "LBFS": LBFS}
FEATURES = {"paper": DYNAMICS, "short": ("literal",), "differences": DYNAMICS}
"""The sets of features, and the dynamics on which each is tried. "short" is the paper's set with
the heuristics' occupancies counted on short runs. "differences" are around softened LONGER."""


@dataclass(frozen=True)
class Scale:
    """How large the experiment is.

    Attributes:
        buffers, sizes, repeats: The network, the numbers of sampled pairs, and the samples of each.
        steps: T for the paper's features. Differences get twice as many, which is the default.
        runs: The runs that judge one of many policies. An answer of the subgradient method gets
            8 times as many, as does an occupancy, and a heuristic 128 times. Policies from
            differences vary less from one another, and get 4 times as many again.
    """

    buffers: tuple[int, ...] = (38, 25, 25, 38)
    sizes: tuple[int, ...] = (508, 792, 1235, 1926, 3003, 4684, 7305, 11393, 17768, 27712)
    repeats: int = 35
    steps: int = 10_000
    runs: int = 64


QUICK = Scale(buffers=(5, 4, 4, 5), sizes=(508, 1235), repeats=2, steps=100, runs=2)


class Piece(NamedTuple):
    """`method` is "rules", "sampled", or the subgradient method with the "raw" or "scaled" loss."""

    dynamics: str
    features: str
    method: str
    size: int = 0
    repeat: int = 0


def plan(scale: Scale, sets: list[str]) -> list[Piece]:
    """The pieces for these sets of features, in an order that completes one repeat at a time."""
    cases = [(dynamics, name) for name in sets for dynamics in FEATURES[name]]
    pieces = [Piece(dynamics, "none", "rules") for dynamics in DYNAMICS]
    pieces += [Piece(*case, "raw") for case in cases if case[1] != "differences"]
    pieces += [Piece(*case, "scaled") for case in cases]
    for repeat in range(scale.repeats):
        pieces += [Piece(*case, "sampled", size, repeat) for case in cases for size in scale.sizes]
    return pieces


@cache
def network(scale: Scale, dynamics: str) -> Any:
    """The paper's network."""
    return gym.make("RybkoStolyar-v0", buffers=scale.buffers, dynamics=dynamics)


def flat_features(env: Any) -> features.Features:
    """The paper's features that are not occupancies."""
    bands = features.bands(env, [(low, low + 4) for low in range(1, 50, 5)])
    return bands + features.boxes(env, [(0, 10), (11, 20), (21, 25)])


@cache
def _features(scale: Scale, dynamics: str, name: str) -> features.Features:
    """The paper's Φ, made once in each process."""
    env = network(scale, dynamics)
    if name == "paper":
        return features.paper(env)
    longer, lbfs = (short_run_occupancy(env, rule(env), 8 * scale.runs) for rule in RULES.values())
    return longer + lbfs + flat_features(env)


@cache
def _differences(scale: Scale, dynamics: str) -> features.Features:
    """The differences around LONGER, made once in each process."""
    env = network(scale, dynamics)
    return features.differences(env, Longer(env))


def on_differences(scale: Scale, dynamics: str, planner: SampledALP | SubgradientALP) -> Policy:
    """The planner's answer to their program."""
    settings = {"features": _differences(scale, dynamics), "validate": False}
    return replace(planner, **settings).fit(network(scale, dynamics))


def _sample(scale: Scale, piece: Piece, seed: int) -> Policy:
    """The answer of constraint sampling."""
    if piece.features == "differences":
        planner = SampledALP(samples=(piece.size, piece.size // 4), seed=seed)
        return on_differences(scale, piece.dynamics, planner)
    phi = _features(scale, piece.dynamics, piece.features)
    planner = SampledALP.paper(piece.size, features=phi, seed=seed)
    return planner.fit(network(scale, piece.dynamics))


def _descend(scale: Scale, piece: Piece) -> Iterator[tuple[Round, Policy]]:
    """The subgradient method's figures and policy after each tenth of its steps.

    With differences, μ₀ comes first: it is the answer after one step.
    """
    if piece.features == "differences":
        for tenth in range(11):  # with one seed, a shorter run is the start of a longer one
            planner = SubgradientALP(steps=max(1, 2 * scale.steps * tenth // 10))
            policy = on_differences(scale, piece.dynamics, planner)
            yield policy.report.history[-1], policy
        return
    phi = _features(scale, piece.dynamics, piece.features)
    scaled = piece.method == "scaled"
    planner = SubgradientALP.paper(features=phi, steps=scale.steps, scale_loss=scaled)
    answer = planner.fit(network(scale, piece.dynamics))
    for line, theta in zip(answer.report.history, answer.report.details["iterates"], strict=True):
        yield line, OccupancyPolicy(answer.domain, Joined([phi]), theta, None)


def measure(scale: Scale, piece: Piece) -> dict[str, Any]:
    """The figures of one piece."""
    env = network(scale, piece.dynamics)
    if piece.method == "rules":
        return {name: judge(env, rule(env), 128 * scale.runs) for name, rule in RULES.items()}
    runs = scale.runs * (4 if piece.features == "differences" else 1)
    if piece.method == "sampled":
        seed = piece.size * 1000 + piece.repeat
        policy = _sample(scale, piece, seed)
        return vars(policy.report.history[-1]) | judge(env, policy, runs, seed)
    history = []
    for line, policy in _descend(scale, piece):
        history.append(vars(line) | judge(env, policy, runs))
    return {"history": history, **judge(env, policy, 8 * runs)}
