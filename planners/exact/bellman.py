"""The Bellman operator, and the bounds on the optimum that any values give.

A state x and an action a have the loss ℓ(x, a), and lead to y with probability P(y | x, a). The
discount is γ, which is 1 for the average loss. On values h, the Bellman operator T is

    (Th)(x) = min_a [ℓ(x, a) + γ Σ_y P(y | x, a) h(y)].

For any h, let r = Th − h be its residual. The least average loss from every state lies between
min r and max r. With γ < 1, the optimal values lie between h + min r / (1 − γ) and
h + max r / (1 − γ). See Puterman (1994), chapters 6 and 8.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from alp_gym.support.arrays import Array, Floats, Ints

ROUNDING = 8 * float(np.finfo(float).eps)
"""The allowance for the rounding of a short sum, as a share of the size of its terms."""


@dataclass(frozen=True)
class Tuning:
    """The constants of the exact solver.

    Attributes:
        resolution: Rounding keeps the bounds from coming reliably closer than this share of a
            typical cost.
        relative_resolution: The same limit, as a share of the optimum.
        tie: Actions within this share of a typical cost are equally good, and the first is taken,
            so that rounding does not choose. It adds at most that much to the loss of a step.
        equal_gains: Average losses within this share of each other count as one.
        gain_noise: Policy iteration takes a smaller share of the average loss for rounding.
        damping: The share that a sweep takes of its largest monotone step. Stopping short of the
            whole step makes a periodic chain aperiodic.
        least_moving: A floor on the chance of moving, which keeps that step finite.
        stretches: The sweeps between Anderson steps. After each setback the next length is used,
            which relies less on extrapolation. After the last, value iteration has stalled.
        patience: So many stretches without halving the bounds' distance are a setback.
        divergence: So is an iterate whose bounds are this many times as wide as the best.
        depth: The iterates that an Anderson step combines. Each takes 8 bytes for each state.
        policy_sweeps: The sweeps that follow one greedy policy, which is soon out of date.
        corrected_states: A grid with more states gets the coarse correction of `aggregation`.
        blocks, block_states: About the most blocks that it has, and the fewest states in one.
        grading, block_samples: The power by which the blocks' edges crowd towards 0, and the states
            of each block whose greedy actions are looked up.
        look_ahead: It looks so many sweeps ahead. An early policy may hardly leave some blocks,
            and its values there would be far too large.
        restless: The blocks' chain is renewed when more than this share of those actions has
            changed. Anderson steps then begin again, since they assume one linear map.
        dense_rows, small_model: Policy iteration comes first only with at most so many entries in
            a mean row, or at most so many states, since denser factors fill in.
        cheap_lu, cheap_lu_by_entry: Its LU must also take no more operations than the first of
            these, plus the second for each entry. That is the cost of some tens of sweeps.
        affordable_lu, exportable_states: The most operations of an LU, and the most states, with
            which policy iteration takes over from sweeps that have stalled.
        fruitless_steps: With assigned decisions, policy iteration hands over to sweeps after so
            many steps without closer bounds.
        parallel_cells, parallel_entries: Below these sizes of a grid and of a matrix, waking
            threads costs more than they save.
        listed_ways: Decisions with at most so many joint allocations are listed, not assigned.
        stencil_options, states_per_option: A stencil's options are listed in Python. Where the
            decisions could be assigned, it may have the first of these, or on a large model one
            for every so many states.
        krylov_steps, krylov_restarts: For a policy's total loss, the most steps of BiCGSTAB in a
            row, and how often it begins again from the true residual, before an LU takes over.
        max_columns: The most policies that column generation collects, so that it surely ends.
        thorough_states, thorough_tolerance: Shadow prices settle later than the loss. So on a model
            this small, at this tolerance or less, column generation runs until a policy repeats.
    """

    resolution: float = 1e-11
    relative_resolution: float = 1e-10
    tie: float = 1e-10
    equal_gains: float = 1e-9
    gain_noise: float = 1e-11
    damping: float = 0.95
    least_moving: float = 0.01
    stretches: tuple[int, ...] = (16, 32, 64, 128, 256)
    patience: int = 24
    divergence: float = 1e6
    depth: int = 6
    policy_sweeps: int = 8
    corrected_states: int = 20_000
    blocks: int = 1200
    block_states: int = 128
    grading: float = 1.7
    block_samples: int = 16
    look_ahead: int = 1000
    restless: float = 0.1
    dense_rows: int = 8
    small_model: int = 500
    cheap_lu: float = 1e7
    cheap_lu_by_entry: int = 100
    affordable_lu: float = 3e11
    exportable_states: int = 2_000_000
    fruitless_steps: int = 5
    parallel_cells: int = 150_000
    parallel_entries: int = 400_000
    listed_ways: int = 16
    stencil_options: int = 20_000
    states_per_option: int = 5
    krylov_steps: int = 2_000
    krylov_restarts: int = 6
    max_columns: int = 200
    thorough_states: int = 20_000
    thorough_tolerance: float = 1e-6


TUNING = Tuning()


class BellmanOperator(ABC):
    """T, on vectors that have an entry for each state, or else a padded layout of its own.

    Attributes:
        size, cells: The length of a vector, and the part of it that a sweep writes.
        relaxation: The step ω of a sweep, which is small enough to keep the sweep monotone.
        follows_safely: Whether `follow` is monotone too, so that it is kept after a setback.
        restless: Whether the last `follow` found that the greedy policy still changes much.
    """

    size: int
    cells = slice(None)
    relaxation: float
    follows_safely = restless = False

    def lift(self, values: Floats | float) -> Floats:
        """A new vector that holds these values by state."""
        return np.zeros(self.size) + values

    def by_state(self, cells: Array) -> Array:
        """A view of the entries of a vector that belong to states."""
        return cells

    @abstractmethod
    def sweep(self, h: Floats, out: Floats) -> None:
        """Set `out = h + ω (Th − h)`."""

    @abstractmethod
    def follow(self, h: Floats, change: Floats, sweeps: int) -> int:
        """Move `h`, in place, towards the values of the last sweep's greedy policy.

        Args:
            h: The result of the last sweep.
            change: What that sweep added to each cell.
            sweeps: The most sweeps to make.

        Returns:
            The number of sweeps made. It is 0 if following a policy is no cheaper than `sweep`,
            in which case `h` may still have been corrected.
        """

    @abstractmethod
    def actions(self, h: Floats) -> Ints:
        """Each state's greedy action."""


@dataclass(frozen=True)
class ValueEstimate:
    """Values h, with the range of Th − h that bounds the optimum.

    Attributes:
        values: h.
        low, high: The least and the largest entry of Th − h.
        iterations: The sweeps, or the steps of policy iteration, that it took.
        converged: Whether the bounds came as close as was asked.
        actions: Each state's greedy action, once a method has ended.
        gains: Each state's average loss, where policy iteration found it.
        rounding: The allowance for rounding in Th − h. By default it follows from the size of h.
    """

    values: Floats
    low: float
    high: float
    iterations: int
    converged: bool = False
    actions: Ints = field(default_factory=lambda: np.zeros(0, np.int32))
    gains: Floats | None = None
    rounding: float | None = None

    @property
    def slack(self) -> float:
        """How far each bound is moved outwards to allow for rounding."""
        if self.rounding is not None:
            return self.rounding
        return float(ROUNDING * (np.abs(self.values).max() + abs(self.high)))

    @property
    def depends_on_start(self) -> bool:
        """Whether the states' average losses differ by more than their errors."""
        if self.gains is None:
            return False
        return bool(np.ptp(self.gains) > TUNING.equal_gains * np.abs(self.gains).max() + self.slack)

    @property
    def width(self) -> float:
        """The distance between the bounds, as a loss for one step."""
        return 2 * self.slack if self.depends_on_start else self.high - self.low + 2 * self.slack

    def times(self, unit: float) -> "ValueEstimate":
        """The estimate for a loss that is `unit` times as large."""
        return replace(
            self,
            values=unit * self.values,
            low=unit * self.low,
            high=unit * self.high,
            gains=None if self.gains is None else unit * self.gains,
            rounding=None if self.rounding is None else unit * self.rounding,
        )

    def summary(self, discount: float | None) -> dict[str, Any]:
        """The fields of a report, for this discount or with None for the average loss."""
        slack = self.slack
        low, high = float(self.low - slack), float(self.high + slack)
        if discount is not None:
            lower = self.values + low / (1 - discount)
            upper = self.values + high / (1 - discount)
            return {"values": (lower + upper) / 2, "lower_bound": lower, "upper_bound": upper}
        found = {"values": self.values - self.values[0], "lower_bound": low, "upper_bound": high}
        if self.gains is None:
            return {**found, "average_loss": float(self.low + self.high) / 2}
        if not self.depends_on_start:
            return {**found, "average_loss": float(self.gains[0])}
        by_state = {"lower_bound": self.gains - slack, "upper_bound": self.gains + slack}
        return {**found, **by_state, "average_loss": self.gains}
