"""The planners that a study can name, and how its settings reach them."""

import dataclasses
from collections.abc import Mapping
from typing import Any

from alp_gym.support import checks
from planners.dual.planner import DualALP
from planners.exact.planner import ExactSolver
from planners.paper.sampled import SampledALP
from planners.paper.subgradient import SubgradientALP
from planners.primal import PrimalALP
from planners.sb3.planner import SB3Baseline, require_sb3

ENTRANTS: Mapping[str, tuple[str, type, Mapping[str, Any]]] = {
    "dual": ("dual ALP", DualALP, {}),
    "subgradient": ("subgradient ALP", SubgradientALP, {}),
    "sampled": ("sampled ALP", SampledALP, {}),
    "primal": ("primal ALP", PrimalALP, {}),
    "exact": ("exact", ExactSolver, {}),
    "ppo": ("PPO", SB3Baseline, {}),
    "masked-ppo": ("masked PPO", SB3Baseline, {"algorithm": "masked-ppo"}),
    "dqn": ("DQN", SB3Baseline, {"algorithm": "dqn"}),
}
"""By name: the label in a table, the class, and the arguments that the name fixes."""
ALL = ("dual", "subgradient", "sampled", "primal", "exact", "ppo")
_BINDING = ("max_drop", "max_abandon", "checkpoint", "horizon", "discount")
"""A planner that lacks one of these settings cannot do without it, and is refused."""


def named(name: str) -> tuple[str, Any]:
    """The label and the planner that a name stands for. A class's name will do too."""
    word = str(name).strip().lower()
    by_class = {kind.__name__.lower(): key for key, (_, kind, more) in ENTRANTS.items() if not more}
    label, kind, fixed = ENTRANTS[checks.one_of("planner", by_class.get(word, word), ENTRANTS)]
    if kind is SB3Baseline:
        require_sb3()
    return label, kind(**fixed)


def with_settings(label: str, planner: Any, settings: Mapping[str, Any]) -> Any:
    """The planner with those of the settings that it has. One that is None leaves its own."""
    if isinstance(planner, type) or not dataclasses.is_dataclass(planner):
        raise checks.wrong(f"planners[{label!r}]", planner, "a planner, such as DualALP()")
    known = {field.name for field in dataclasses.fields(planner)}
    given = {key: value for key, value in settings.items() if value is not None}
    for key in _BINDING:
        if key in given and key not in known:
            raise ValueError(f"{key}: {label} cannot honour it")
    if levels := given.pop("constraints", ()):
        if not isinstance(planner, DualALP):
            raise ValueError(f"service_level: {label} cannot honour it")
        given["constraints"] = [*planner.constraints, *levels]
    in_steps = "horizon" in given and isinstance(given["horizon"].steps, int)
    if isinstance(planner, ExactSolver) and in_steps:
        given["horizon"] = given["horizon"].steps  # it solves for every start
    return dataclasses.replace(planner, **{key: given[key] for key in known & set(given)})
