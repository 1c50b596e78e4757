"""The settings that all studies share, and what they mean for one problem."""

import logging
import warnings
from collections.abc import Collection, Mapping, Sequence
from concurrent.futures import Executor
from contextlib import nullcontext
from dataclasses import KW_ONLY, dataclass, replace
from functools import cached_property
from typing import Any

from alp_gym.evaluation.comparison import Comparison
from alp_gym.evaluation.estimate import MIN_STEPS
from alp_gym.evaluation.evaluator import Evaluator, Settings
from alp_gym.evaluation.exact import require_exact
from alp_gym.evaluation.horizon import Horizon, require_averages, require_steps
from alp_gym.models.base import BaseModel
from alp_gym.models.measures import due_name
from alp_gym.models.offers import Offer
from alp_gym.models.protocol import count_states, typical_successors
from alp_gym.networks.description import due_streams
from alp_gym.networks.model import NetworkModel, network_of, require_network
from alp_gym.networks.shifts import no_roster_warning
from alp_gym.policies.base import Policy
from alp_gym.resolve import as_model
from alp_gym.support import checks
from alp_gym.support.storage import PathLike
from planners.common.constraints import Constrained, Constraint
from planners.common.refusals import left_out_if_refused
from planners.exact.planner import ExactSolver
from planners.reporting.goals import Goals, targets_of
from planners.studies import entrants
from planners.studies.levels import read_levels
from planners.studies.states import state_of

logger = logging.getLogger(__name__)

Planners = str | Sequence[str] | Mapping[str, Any]

SHORT_RULE = "short rule"
"""Its name in the results."""
_CHEAP_STATES = 100_000
"""Up to this size, exact evaluation takes about as long as simulation, or less."""
_CHEAP_TRANSITIONS = 10**7
"""For a model that is no network, the same limit on the states times their successors."""
_STEPS_APART = 2**24
"""The most steps for the rules that alone need the slower simulator, unless more are asked for."""


@dataclass(frozen=True)
class Plan:
    """What to fit on a problem and how to evaluate it, checked before any of the work.

    Attributes:
        env: An environment, a network, a network's file or name, or a model.
        planners: Names such as "dual" and "exact", or a mapping from labels to planners. "all" adds
            every planner that takes the problem. The settings below, where given, replace a
            planner's own.
        max_drop, max_abandon: The largest shares of the jobs that may be dropped, and may abandon.
        service_level: By queue, the least share of its jobs that must begin service within its
            `target_wait`; or that share and another time, as in `(0.8, "20 s")`. A source's name,
            or "NAME: due" for any stream, asks that so many leave the network within its `due`.
        horizon, start: As in `alp_gym.evaluate`, for the fits too. The start may also be text such
            as "calls=10, time=9:00".
        time_budget: The seconds for each fit. The exact solver gets no budget, since its row must
            be the optimum.
        checkpoint: A file that keeps the fit's progress.
        method: "simulation", "exact", or "auto", which is exact where that is cheap and neither
            waits nor `max_steps` are asked for.
        precision, max_steps, waits: As in `alp_gym.evaluate`.
        seed, executor: For the fits and the evaluations, which share no random numbers.
    """

    env: Any
    planners: Planners = ()
    _: KW_ONLY
    max_drop: float | None = None
    max_abandon: float | None = None
    service_level: Mapping[str, Any] | None = None
    horizon: float | str | None = None
    start: Any = None
    time_budget: float | None = None
    checkpoint: PathLike | None = None
    method: str = "auto"
    precision: float = 0.01
    max_steps: int | None = None
    waits: bool | None = None
    seed: int = 0
    executor: Executor | None = None

    def __post_init__(self) -> None:
        checks.whole("seed", self.seed)
        checks.number("precision", self.precision, 0, 1)
        if self.max_steps is not None:
            checks.whole("max_steps", self.max_steps, MIN_STEPS)
        require_averages(self.model, self.span)
        if self.waits:
            _require_waits(self.model, "waits")
        if checks.one_of("method", self.method, ("auto", "simulation", "exact")) != "exact":
            require_steps(self.model, self.span, self.max_steps)
        elif self.waits or self.service_level:
            setting = "waits" if self.waits else "service_level"
            raise ValueError(f"{setting}: waits are found by simulation, and not exactly")
        else:
            require_exact(self.model)
        _ = self.goals, self.entrants
        if (own := network_of(self.model)) and (doubt := no_roster_warning(own.network)):
            warnings.warn(doubt, stacklevel=3)

    @cached_property
    def _with_levels(self) -> tuple[BaseModel, dict[str, float]]:
        if not self.service_level:
            return as_model(self.env), {}
        model = _require_waits(as_model(self.env), "service_level")
        network, shares = read_levels(model.network, self.service_level)
        return NetworkModel(network, model.actions.numbered, long_run=False), shares

    @property
    def model(self) -> BaseModel:
        """The problem, in which a level's time is its queue's `target_wait` or its `due`."""
        return self._with_levels[0]

    @cached_property
    def span(self) -> Horizon | None:
        """The horizon with its start, or None for the long run."""
        if self.horizon is None or not isinstance(self.start, str):
            return Horizon.of(self.model, self.horizon, self.start)
        state, _, clock = state_of(self.start, self.model)
        horizon = f"{self.horizon} from {clock}" if clock else self.horizon
        return Horizon.of(self.model, horizon, state[0])

    @cached_property
    def bounds(self) -> Constrained:
        """The caps and the service levels, as a fit takes them."""
        network = network_of(self.model)
        dues = {due_name(s.name): s.name for s in due_streams(network.network)} if network else {}
        levels = [
            Constraint.on_time(dues[name], share)
            if name in dues
            else Constraint.service_level(name, share)
            for name, share in self._with_levels[1].items()
        ]
        return Constrained(max_drop=self.max_drop, max_abandon=self.max_abandon, constraints=levels)

    @cached_property
    def goals(self) -> Goals:
        """The same, as results are judged by them. The network's first rule is the baseline."""
        levels: dict[Any, float] = self._with_levels[1]
        return Goals(levels, self.bounds.caps, next(iter(self._own_rules), None))

    @property
    def _own_rules(self) -> Collection[str]:
        network = network_of(self.model)
        return network.network.rules if network else ()

    @cached_property
    def names(self) -> list[str]:
        """The names or the labels in `planners`."""
        return [self.planners] if isinstance(self.planners, str) else list(self.planners)

    @cached_property
    def entrants(self) -> dict[str, Any]:
        """The planners with the plan's settings, by label."""
        if isinstance(self.planners, Mapping):
            return dict(self._entered(*entry) for entry in self.planners.items())
        found = dict(self._entered(*entrants.named(name)) for name in self.names if name != "all")
        for name in entrants.ALL if "all" in self.names else ():
            with left_out_if_refused(name) if found else nullcontext():
                found.update([self._entered(*entrants.named(name))])
        return found

    def _entered(self, label: str, planner: Any) -> tuple[str, Any]:
        if isinstance(planner, ExactSolver):
            return label, self.configured(label, planner, time_budget=None)
        return label, self.configured(label, planner)

    def configured(self, label: str, planner: Any, **changes: Any) -> Any:
        """A planner with the plan's settings, and these changes to them."""
        if isinstance(planner, ExactSolver):  # it would refuse only after the fits before it
            self.model.require("the exact solver", Offer.RATES)
        if taken := {label, SHORT_RULE}.intersection(self._own_rules):
            raise ValueError(f"rules: another row of the results is called {min(taken)!r}")
        settings = {
            **self.bounds.caps,
            "constraints": self.bounds.constraints,
            "horizon": self.span,
            "time_budget": self.time_budget,
            "checkpoint": self.checkpoint,
            "seed": self.seed or None,
            "executor": self.executor,
        }
        return entrants.with_settings(label, planner, settings | changes)

    @cached_property
    def follows_jobs(self) -> bool:
        """Whether a simulation measures the waits under every policy."""
        network = network_of(self.model)
        if network is None or Offer.JOBS not in network.offers:
            return False
        return bool(self.waits or self.span or network.not_markov or targets_of(network.network))

    @cached_property
    def solves(self) -> bool:
        """Whether evaluations are exact."""
        if self.method != "auto":
            return self.method == "exact"
        return self.max_steps is None and not self.follows_jobs and _cheap_to_solve(self.model)

    def evaluate(
        self, policies: Mapping[str, Policy], evaluator: Evaluator | None = None, **changes: Any
    ) -> Comparison:
        """`alp_gym.compare` with the plan's settings, and these changes to them. Calls that share
        an `evaluator` evaluate no policy twice.

        A rule that reads the jobs' ages needs the simulator that follows each job. If the others do
        not, it is simulated apart.
        """
        logger.info("Evaluating %s", ", ".join(policies))
        # An operator wants the waits of a real system, even where a faster simulator would do.
        waits = self.waits or bool(self.model.not_markov)
        method = "exact" if self.solves else "simulation"
        settings = Settings(self.seed, method, self.precision, self.max_steps, self.executor)
        settings = replace(replace(settings, horizon=self.span, waits=waits or None), **changes)
        compare = (evaluator or Evaluator(self.model)).compare
        by_age = {name: policy for name, policy in policies.items() if policy.reads_ages}
        others = {name: policy for name, policy in policies.items() if name not in by_age}
        if not (by_age and others) or (self.follows_jobs and not self.solves):
            return compare(policies, settings)
        results = compare(others, settings)
        steps = settings.max_steps or (None if settings.horizon else _STEPS_APART)
        apart = compare(by_age, replace(settings, method="simulation", max_steps=steps))
        # Waits in these rows alone could be compared with nothing.
        plain = {
            name: replace(one, waits={}, due={}, end_to_end=None) for name, one in apart.items()
        }
        return replace(
            results, results={**results, **plain}, batches={**results.batches, **apart.batches}
        )


def _require_waits(model: BaseModel, setting: str) -> NetworkModel:
    network = require_network(model, setting)
    if Offer.JOBS not in network.offers:
        raise ValueError(f"{setting}: it needs continuous time, and this network's is discrete")
    return network


def _cheap_to_solve(model: BaseModel) -> bool:
    offers, count = model.underlying.offers, count_states(model)
    if Offer.SUCCESSORS not in offers or count > _CHEAP_STATES:
        return False
    if Offer.NETWORK not in offers:
        return model.n_actions <= 256 and count * typical_successors(model) <= _CHEAP_TRANSITIONS
    # With one server to a queue, a rule may randomise, and then all joint actions are weighed.
    return model.n_actions <= (256 if Offer.SINGLE_UNITS in offers else 2**62)
