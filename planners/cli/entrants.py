"""The planners that the command line can name."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import planners
from alp_gym.support import checks

DEFAULT = "dual"
ENTRANTS: Mapping[str, tuple[str, str, Mapping[str, Any]]] = {
    "dual": ("dual ALP", "DualALP", {}),
    "subgradient": ("subgradient ALP", "SubgradientALP", {}),
    "sampled": ("sampled ALP", "SampledALP", {}),
    "primal": ("primal ALP", "PrimalALP", {}),
    "exact": ("exact", "ExactSolver", {}),
    "ppo": ("PPO", "SB3Baseline", {}),
    "masked-ppo": ("masked PPO", "SB3Baseline", {"algorithm": "masked-ppo"}),
    "dqn": ("DQN", "SB3Baseline", {"algorithm": "dqn"}),
}
ALL = ("dual", "subgradient", "sampled", "primal", "exact", "ppo")


def entrant(option: str, name: str, settings: Mapping[str, Any]) -> tuple[str, Any]:
    """A planner's label, and the planner with those of the settings that it has."""
    word = name.strip().lower()
    by_class = {kind.lower(): key for key, (_, kind, fixed) in ENTRANTS.items() if not fixed}
    label, kind, fixed = ENTRANTS[checks.one_of(option, by_class.get(word, word), ENTRANTS)]
    planner = getattr(planners, kind)
    known = {field.name for field in dataclasses.fields(planner)}
    return label, planner(**fixed, **{key: settings[key] for key in known & set(settings)})
