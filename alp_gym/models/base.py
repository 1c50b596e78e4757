"""A model as the library uses it, once what a user passed has been resolved and checked."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from alp_gym.models.actions import Actions
from alp_gym.models.checker import check_pairs
from alp_gym.models.measures import LOSS, STATE, Measures
from alp_gym.models.offers import Offer, offered
from alp_gym.models.protocol import are_real, draw_successors, typical_successors, unbounded
from alp_gym.models.state_index import StateIndex
from alp_gym.support.arrays import Bools, Floats, Ints, chunks
from alp_gym.support.checks import InputTypeError, TooLargeError
from alp_gym.support.parallel import parallel_map

_LISTING = (Offer.RATES, Offer.MARKOV, Offer.SUCCESSORS, Offer.PREDECESSORS)
"""What a model loses with its first general time or schedule."""


def require_stable(instability: str) -> None:
    """Refuse the long run of a problem, if there is a reason why it has none."""
    if instability:
        raise ValueError(
            f"{instability}; add capacity, lower the arrival rates, or give the queues buffers. A "
            "horizon needs no stability"
        )


class BaseModel(ABC):
    """The `Model` protocol, and all else that planners and simulators ask of a model.

    The answers here are those of a model with no known structure. A model with more structure
    overrides them, so that callers need not ask what kind it is.

    Attributes:
        scalar: Whether an observation is a bare number, as in a `Discrete` space.
        may_deadlock: Whether some state may be `deadlocked`.
        idling_can_help: False if some optimal policy takes only `work_conserving` actions.
        n_streams: The random streams that a simulated run carries.
        not_markov: What keeps it from being a Markov process, in words for its user, or None. Such
            a model can only be simulated.
        cycle_steps, lead_in_steps: The steps after which it repeats in time, and those before that.
        longest_run: The most steps before a run `has_ended`, or 0 if that is not known.
        step_rate: The steps in a unit of time.
        listed_states: The states in row-major order, or None if every point of the grid is one.
        targets: If waits are measured, the target of each queue's and then of a job's whole wait.
            Infinity stands for no target.
    """

    bounds: Sequence[int]
    n_actions: int
    start: Sequence[int]
    scalar = may_deadlock = False
    idling_can_help = True
    step_rate = 1.0
    n_streams = 2
    not_markov: str | None = None
    cycle_steps = lead_in_steps = longest_run = 0
    listed_states: StateIndex | None = None
    targets: Floats | None = None

    @cached_property
    def offers(self) -> frozenset[Offer]:
        """What methods may ask of it. A subclass adds its own in `_offers`."""
        finite = not (unbounded(self).any() or are_real(self.bounds))
        common = {
            Offer.WHOLE: not are_real(self.bounds),
            Offer.MARKOV: not self.not_markov,
            Offer.SUCCESSORS: not self.not_markov,
            Offer.PREDECESSORS: not self.not_markov and hasattr(self, "predecessors"),
            Offer.FINITE: finite,
            Offer.BOUNDABLE: finite,
            Offer.ORIGIN: not any(self.lows),
            Offer.LISTED_ACTIONS: self.actions.listable,
            Offer.NUMBERED_ACTIONS: self.actions.countable,
            Offer.ONE_ACTION: self.actions.parts is None,
        }
        declared = common | self._offers()
        declared[Offer.RATES] = declared[Offer.SUCCESSORS] or declared.get(Offer.RATES)
        return offered(declared)

    def _offers(self) -> dict[Offer, object]:
        """Each further offer of this kind of model, with the condition on which it holds."""
        return {}

    def obstacle(self, need: Offer) -> str | None:
        """The key or argument because of which it lacks an offer, with its place, if one is."""
        at_fault: Any = {Offer.FINITE: unbounded(self), Offer.ORIGIN: self.lows}.get(need, ())
        return next((f"bounds[{k}]" for k in np.flatnonzero(at_fault)), None)

    def lacks(self, *needs: Offer) -> str | None:
        """Why a method with these needs does not apply, as "it needs ..."; or None if it does."""
        if (need := next((need for need in needs if need not in self.offers), None)) is None:
            return None
        if need in _LISTING and self.not_markov:
            return f"it needs {Offer.MARKOV.value}, and this one has {self.not_markov}"
        key = self.obstacle(need)
        return f"it needs {need.value}" + (f" (see {key})" if key else "")

    def require(self, job: str, *needs: Offer) -> None:
        """Refuse a job whose needs this model does not meet, with the cause and a remedy."""
        for need in needs:
            if need not in self.offers:
                raise self.refusal(job, need)

    def refusal(self, job: str, need: Offer) -> Exception:
        """The error for a job that needs what this model does not offer."""
        kind, key = type(self.given).__name__, self.obstacle(need)
        cause = f"{key or 'env'}: {job} needs {need.value}"
        match need:
            case _ if need in _LISTING and self.not_markov:
                return ValueError(
                    f"{self.not_markov}: this key makes the network other than Markov, so it is "
                    f"not for {job}; use DualALP and simulation, or load the file with "
                    "approximate=True or --approximate"
                )
            case Offer.SUCCESSORS | Offer.RATES:
                return InputTypeError(
                    f"env: {job} needs successors(states, actions), and this {kind} can only "
                    "sample them; use DualALP and simulation"
                )
            case Offer.PREDECESSORS:
                return InputTypeError(f"env: {job} needs {kind}.predecessors(states)")
            case Offer.BOUNDABLE:
                return self.refusal(job, Offer.FINITE)
            case Offer.FINITE if Offer.NETWORK in self.offers:
                return TooLargeError(f"{cause}; give every queue a buffer")
            case Offer.FINITE:
                return TooLargeError(f"{cause}; bound every coordinate")
            case Offer.ORIGIN:
                return ValueError(f"{cause}; shift this one, or use DualALP or ExactSolver")
            case Offer.LISTED_ACTIONS | Offer.NUMBERED_ACTIONS:
                return self.actions.too_many_to_list()
        return ValueError(cause) if key else InputTypeError(f"{cause}, got a {kind}")

    @abstractmethod
    def allowed(self, states: Ints) -> Bools:
        """See `Model`."""

    @abstractmethod
    def loss(self, states: Ints, actions: Ints) -> Floats:
        """See `Model`."""

    @abstractmethod
    def successors(self, states: Ints, actions: Ints) -> tuple[Ints, Floats]:
        """See `Model`."""

    def draw(self, states: Ints, actions: Ints, rng: np.random.Generator) -> tuple[Ints, Floats]:
        """A next state for each pair, and the step's loss: expected, or else as it was drawn."""
        return draw_successors(self, states, actions, rng), self.loss(states, actions)

    def has_ended(self, states: Ints) -> Bools:
        """Whether a run has ended in each state. Only in a model that offers `ENDS` has any."""
        return np.zeros(len(states), bool)

    def stand_ins(self, states: Ints) -> Ints:
        """The states about which to ask a user's code, which need make no sense after the end."""
        return states

    def final_loss(self, states: Ints) -> Floats:
        """What a run pays in each state when its horizon is reached."""
        return np.zeros(len(states))

    def uniform_actions(self, states: Ints, rng: np.random.Generator) -> Ints:
        """The environment's actions, each part of which is drawn among those that are offered."""
        return self.actions.draw(self.actions.by_part(self.action_masks(states)), rng)

    def draw_measures(
        self, states: Ints, actions: Ints, rng: np.random.Generator
    ) -> tuple[Ints, Floats]:
        """`draw`, with all the measures `(n, measures)` in place of the loss."""
        if Offer.SAMPLER not in self.offers:
            measures = self.expected_measures(states, actions)
            return draw_successors(self, states, actions, rng), measures
        after, loss = self.draw(states, actions, rng)
        return after, np.column_stack([loss, states])

    def draw_several(
        self, states: Ints, actions: Ints, rng: np.random.Generator, most: int
    ) -> tuple[Ints, Floats]:
        """`draw`, with up to `most` next states `(draws, n, d)` for each pair.

        A list of successors gives them all at the cost of one, by systematic sampling: at equal
        steps of its cumulative probability. Each is a fair draw, and their mean has little noise.
        """
        if Offer.SAMPLER in self.offers:
            after, loss = self.draw(states, actions, rng)
            return after[None], loss
        levels = (rng.random(len(states)) + np.arange(most)[:, None] / most) % 1
        drawn = np.empty((most, *states.shape), np.int64)
        for part in chunks(len(states), self._pairs_at_once):
            after, chances = self.successors(states[part], actions[part])
            cumulative = chances.cumsum(axis=1)
            picks = (cumulative > levels[:, part, None] * cumulative[:, -1:]).argmax(axis=2)
            drawn[:, part] = after[np.arange(len(after)), picks]
        return drawn, self.loss(states, actions)

    @cached_property
    def _pairs_at_once(self) -> int:
        """So many pairs' successors take two megabytes."""
        return 2**18 // (typical_successors(self) * len(self.bounds))

    @cached_property
    def lows(self) -> tuple[int, ...]:
        """The least value of each coordinate, as `bounds` has the largest."""
        return (0,) * len(self.bounds)

    @property
    def given(self) -> Any:
        """The model to hand to a user's code: the object that the user passed."""
        return self

    @property
    def underlying(self) -> "BaseModel":
        """The most structured form of this problem: for the export of a network, the network."""
        return self

    @property
    def twin(self) -> "BaseModel":
        """A Markov model that is like this one. For one that is Markov, itself."""
        return self

    @property
    def exponential(self) -> "BaseModel":
        """The same with its schedules, so that it has the same states and actions."""
        return self

    @property
    def follows_jobs(self) -> bool:
        """Whether its measures can be found only by a simulation that follows each job."""
        return False

    @property
    def has_service_level(self) -> bool:
        """Whether it measures some wait against a target."""
        return self.targets is not None and bool(np.isfinite(self.targets).any())

    def with_waits(self, targets: Any = None) -> "BaseModel":
        """This model with the measures of waits, which only a network has."""
        raise self.refusal("a measure of waits", Offer.EVENTS)

    @property
    def built_in(self) -> bool:
        """Whether it runs no user's code, which needs checks and may not expect threads."""
        return type(self.given).__module__.startswith("alp_gym.")

    @cached_property
    def actions(self) -> Actions:
        """The form of the environment's actions."""
        return Actions(self.n_actions)

    @cached_property
    def measures(self) -> Measures:
        """What an evaluation averages."""
        return Measures({LOSS: [None], STATE: [str(k) for k in range(len(self.bounds))]})

    @cached_property
    def state_names(self) -> Sequence[str]:
        """What each coordinate of the state counts."""
        return [f"state[{k}]" for k in range(len(self.bounds))]

    def to_record(self) -> dict[str, Any]:
        """The model as plain values, or nothing for one that is code or bulk."""
        return {}

    def difference_from(self, other: "BaseModel") -> str | None:
        """How a policy's own model differs from another of its shape, if that is known."""
        return None

    def expected_measures(self, states: Ints, actions: Ints) -> Floats:
        """`(n, measures)`: the measures of each pair."""
        return np.column_stack([self.loss(states, actions), states]).astype(np.float64)

    def are_states(self, points: Ints) -> Bools:
        """Whether each of these points of the grid is a state."""
        return np.ones(len(points), bool)

    def require_state(self, point: Ints, name: str) -> None:
        """Refuse a point of the grid, given as a batch of one, that is no state."""
        if not self.are_states(point).all():
            raise ValueError(
                f"{name}: {point[0].tolist()} cannot occur; a job in service or blocked must also "
                "be counted in its queue, a server does one thing at a time, a job is blocked only "
                "by a full queue, and a closed network keeps its number of jobs"
            )

    @property
    def tail_steps(self) -> float:
        """The steps in which a simulation meets enough of its rare, long times to know the loss
        within about 100%. After n times as many, the error is 1 / √n."""
        return 0.0

    @property
    def sojourn_steps(self) -> int:
        """Roughly the steps for which a job stays, if that is known. No shorter run can settle."""
        return 0

    @property
    def memory_steps(self) -> float:
        """Roughly the steps for which its slowest part remembers the start, if that is known."""
        return 0.0

    @property
    def instability(self) -> str:
        """Why it has no long-run averages under any policy, or nothing if it may have some."""
        return ""

    def require_stable(self) -> None:
        """Refuse such a model, for a job that is about the long run."""
        require_stable(self.instability)

    def first_clocks(self, count: int, rng: np.random.Generator) -> Floats:
        """For each of so many runs that begin, the work that each of its clocks has to do."""
        return np.zeros((count, 0))

    def horizon_scales(self, begins: float, horizon: float) -> Floats:
        """The factor on each measure's average over a horizon that begins at this time.

        A share is measured against a long-run rate, from which that of the horizon may differ.
        """
        return np.ones(self.measures.size)

    def deadlocked(self, states: Ints) -> Bools:
        """Whether part of the system is stuck for good in each state, whatever the policy does."""
        return np.zeros(len(states), bool)

    def action_masks(self, states: Ints) -> Bools:
        """The actions to offer an agent, in the layout that sb3-contrib expects."""
        return np.asarray(self.allowed(states), bool)

    def work_conserving(self, states: Ints) -> Bools:
        """`(n, n_actions)`: the allowed actions that leave nothing idle beside work for it."""
        return np.asarray(self.allowed(states), bool)

    def allowed_numbers(self, states: Ints, actions: Any) -> Ints:
        """Action numbers from the environment's actions, which their states must allow."""
        numbers, rows = self.actions.to_numbers(actions, len(states)), np.arange(len(states))
        if Offer.EVENTS in self.offers or self.actions.parts is None:
            actions, allowed = numbers, self.allowed(states)[rows, numbers]
        else:
            places = actions + self.actions.edges[:-1]
            allowed = self.action_masks(states)[rows[:, None], places].all(axis=1)
        if not allowed.all():
            i = allowed.argmin()
            raise ValueError(f"action {actions[i]} is not allowed in state {states[i].tolist()}")
        return numbers

    def describe_pairs(self, states: Ints, actions: Ints) -> tuple[Floats, Ints, Floats]:
        """The loss, the successors and their probabilities, as sparse algebra can trust them."""
        if self.built_in:
            return self.loss(states, actions), *self.successors(states, actions)
        return check_pairs(self, states, actions)

    def map_batches(self, function: Callable[[slice], Any], parts: Iterable[slice]) -> list[Any]:
        """Work on batches that call this model: on all cores, if it is built in."""
        return parallel_map(function, parts) if self.built_in else list(map(function, parts))
