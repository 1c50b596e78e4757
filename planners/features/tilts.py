"""How a policy's occupancy moves when its logits are tilted.

Let π be a policy, ν its stationary distribution, and μ₀(x, a) = ν(x) π(a | x). Direction j raises
the logit of action a in state x by f_j(x) g_j(a), where f_j is a hat function of one variable and
g_j marks one option. Its score is ψ_j(x, a) = f_j(x) (g_j(a) − Σ_b π(b | x) g_j(b)), and the
derivative of the occupancy in that direction is (Schweitzer 1968)

    φ_j(x, a) = μ₀(x, a) (w_j(x) + ψ_j(x, a)).

Here w_j = ∂ log ν is the mean sum of past scores, given the present state. Differentiating the
balance of flow gives, with a discount γ or with γ = 1,

    ν(y) w_j(y) = γ Σ_{x,a} μ₀(x, a) P(y | x, a) (w_j(x) + ψ_j(x, a)),     νᵀw_j = 0.

Gauss-Seidel sweeps with Anderson steps solve this for many directions at once. Sums leave out the
steps in which the state stays as it is, which changes neither equation.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from alp_gym.events.model import events_of
from alp_gym.exact.chain import Chain
from alp_gym.exact.iteration import Anderson, closed_classes, swept
from alp_gym.exact.stationary import iterate
from alp_gym.models import protocol
from alp_gym.models.base import BaseModel
from alp_gym.models.state_index import StateIndex
from alp_gym.policies.base import Policy
from alp_gym.simulate.chains import Chains
from alp_gym.simulate.choice import simulator_for
from alp_gym.support.arrays import Floats, Ints, chunks
from alp_gym.support.compiled import vector_kernel
from alp_gym.support.parallel import parallel_map
from planners.common.visits import count_visits, most


@dataclass(frozen=True)
class Tuning:
    """The constants of the directions and of their equations.

    Attributes:
        listed_transitions: A model with up to this many is listed. Each takes 8 bytes.
        visited_transitions: Of any other model, the most visited states are kept, up to this many.
        steps: The simulated steps that find them, or a thirty-second as many without compiling.
        pairs: The most pairs that the features cover. Each takes 4 bytes for each direction.
        neglected: The least likely states that together hold this much mass are not covered.
        directions: The most directions. More would gain more in a program, and cost in proportion.
        hats: The hats of one variable. Their knots are drawn anew each time, so that successive
            programs can bend a policy at other places.
        block: The directions that one sweep carries, which fill a line of the processor's cache.
        sweeps, depth: The sweeps between Anderson steps, and the iterates that a step combines.
        share_tolerance, tilt_tolerance: The relative changes at which ν and w have settled.
        patience: The Anderson steps for ν that may fail to halve its change.
        iterations: The most Anderson steps for w.
    """

    listed_transitions: float = 8e7
    visited_transitions: float = 1.2e7
    steps: int = 2**24
    pairs: int = 2_000_000
    neglected: float = 1e-4
    directions: int = 32
    hats: int = 4
    block: int = 16
    sweeps: int = 4
    depth: int = 4
    share_tolerance: float = 1e-5
    tilt_tolerance: float = 3e-3
    patience: int = 50
    iterations: int = 200


TUNING = Tuning()


class Transitions:
    """The moves among some states. A move that leads out of them counts as staying.

    Attributes:
        states, allowed: The states `(n, d)`, and their allowed actions `(n, actions)`.
        conserving: Those of the actions that are work-conserving.
        moves: A row for each state and action, allowed or not, and a column for each state.
        visits: The share of a simulation's time in each state, or None if all states are listed.
    """

    def __init__(self, model: BaseModel, states: Ints, visits: Floats | None = None) -> None:
        self.model, self.states, self.visits = model, states, visits
        self.index = StateIndex.of(states)
        self.allowed = np.asarray(model.allowed(states), bool)
        self.conserving = model.work_conserving(states)
        self.moves = self._list_moves()

    @classmethod
    def of_all_states(cls, model: BaseModel) -> "Transitions | None":
        """The whole model, or None if its transitions cannot be held in memory."""
        width = model.n_actions * protocol.typical_successors(model)
        if protocol.count_states(model) * width > TUNING.listed_transitions:
            return None
        numbers = np.arange(int(protocol.count_states(model)))
        return cls(model, protocol.states_at(model, numbers))

    @classmethod
    def visited_by(
        cls, model: BaseModel, policy: Policy, discount: float | None, rng: np.random.Generator
    ) -> "Transitions":
        """The states in which a simulation finds the policy most often."""
        simulator = simulator_for(model, policy, discount)
        steps, stride = (TUNING.steps, 4) if simulator.parallel else (TUNING.steps // 32, 1)
        runs = Chains.begin(model, 64, rng)
        _, visits = count_visits(simulator, runs, steps, warm_up=steps // 256, stride=stride)
        width = model.n_actions * protocol.typical_successors(model)
        kept = most(visits.shares, max(1, int(TUNING.visited_transitions / width)))
        return cls(model, visits.states[kept], visits.shares[kept])

    def _list_moves(self) -> sparse.csr_array:
        """The arrays grow in place, since joining blocks at the end would take twice the room."""
        parts = list(chunks(len(self.states), protocol.batch_size(self.model)))
        counts, targets, chances = (
            np.zeros(1, np.int32),
            np.zeros(0, np.int32),
            np.zeros(0, np.float32),
        )
        for group in chunks(len(parts), 8):
            for block in self.model.map_batches(self._block, parts[group]):
                for whole, more in zip((counts, targets, chances), block, strict=True):
                    whole.resize(len(whole) + len(more), refcheck=False)
                    whole[len(whole) - len(more) :] = more
        shape = len(counts) - 1, len(self.states)
        return sparse.csr_array((chances, targets, counts.cumsum(dtype=np.int32)), shape)

    def _block(self, part: slice) -> tuple[Ints, Ints, Floats]:
        """For some states: each pair's number of moves, and the moves' targets and chances."""
        rows, actions = np.nonzero(self.allowed[part])
        _, after, chances = self.model.describe_pairs(self.states[part][rows], actions)
        targets = self.index.find(after.reshape(-1, after.shape[2])).reshape(chances.shape)
        moving = (chances > 0) & (targets >= 0) & (targets != rows[:, None] + part.start)
        counts = np.zeros(self.allowed[part].shape, np.int64)
        counts[rows, actions] = moving.sum(axis=1)
        return counts.ravel(), targets[moving], chances[moving]

    def chain(self, probabilities: Floats) -> sparse.csr_array:
        """The moves between states, under a policy's probabilities `(n, actions)`."""
        n, width = probabilities.shape
        pairs, firsts = np.arange(n * width, dtype=np.int32), np.arange(n + 1, dtype=np.int32)
        weights = probabilities.astype(np.float32).ravel()
        return sparse.csr_array((weights, pairs, firsts * width), (n, n * width)) @ self.moves

    def restarts(self) -> Floats:
        """The distribution from which a discounted problem starts."""
        starts, chances = protocol.restart_distribution(self.model)
        places = self.index.find(starts)
        return np.bincount(places[places >= 0], chances[places >= 0], len(self.states))

    def shares(self, chain: sparse.csr_array, discount: float | None) -> Floats:
        """ν: exact if all states are listed, and otherwise the visits, smoothed by the balance of
        flow. Solving that balance on the visited states alone would pile mass up at their edge."""
        out, gamma = (chain @ np.ones(chain.shape[1], np.float32)).astype(float), discount or 1.0
        if self.visits is not None:
            moving = out > 0
            source = (1 - gamma) / gamma * self.restarts() + self.visits * ~moving
            leaving = (1 - gamma) / gamma + out + ~moving
            shares = swept(chain.T.tocsr(), leaving, source, self.visits)
        elif discount is not None:
            shares = Chain(chain.astype(np.float64)).discounted_visits(self.restarts(), discount)
        else:
            shares = self._stationary(chain, out)
        return np.asarray(shares / shares.sum())

    def _stationary(self, chain: sparse.csr_array, out: Floats) -> Floats:
        """The stationary distribution, by iteration from the uniform one."""
        classes, first = closed_classes(chain), np.full(len(out), 1 / len(out))
        if classes.max() > 0 or not out.all():  # the start then decides where the mass goes
            states, chances = protocol.start_distribution(self.model)
            start = np.bincount(self.index.find(states), chances, len(out))
            return Chain(chain.astype(np.float64)).long_run(start)
        shares, _ = iterate(chain, out, first, TUNING.share_tolerance, TUNING.patience)
        return shares * (classes == 0)


def covered_states(shares: Floats, n_actions: int) -> Ints:
    """The positions of the states that hold all but a negligible part of the mass."""
    negligible = np.searchsorted(np.sort(shares).cumsum(), TUNING.neglected)
    return most(shares, min(len(shares) - int(negligible), max(1, TUNING.pairs // n_actions)))


def draw_directions(
    model: BaseModel, states: Ints, shares: Floats, rng: np.random.Generator
) -> tuple[Floats, Floats]:
    """f `(states, directions)` and g `(actions, directions)`.

    There are hats for each option and variable, or if those are too many, for a random choice.
    """
    marks = _options(model)
    combinations = np.argwhere(np.ones((marks.shape[1], states.shape[1])))
    chosen = np.sort(rng.permutation(len(combinations))[: TUNING.directions // TUNING.hats])
    count = max(TUNING.hats, TUNING.directions // max(len(chosen), 1))
    hats, options = [np.zeros((len(states), 0), np.float32)], []
    for option, variable in combinations[chosen]:
        hats.append(_hats(states[:, variable], shares, count, rng))
        options += [option] * hats[-1].shape[1]
    return np.hstack(hats), marks[:, options].astype(np.float32)


def _options(model: BaseModel) -> Floats:
    """`(actions, options)`: how much of each option an action takes. A decision that cannot idle
    leaves out its last option, which follows from the others. A plain model has one decision."""
    if (events := events_of(model)) is None:
        return np.eye(model.n_actions)[:, :-1]
    actions = events.actions
    lasts = [last - 1 for _, _, last in actions.decisions if not actions.idling]
    return np.delete(actions.allocations, lasts, axis=1)


def _hats(values: Ints, shares: Floats, count: int, rng: np.random.Generator) -> Floats:
    """Up to `count` hats over the range that holds nearly all the mass, denser near 0."""
    distinct, places = np.unique(values, return_inverse=True)
    mass = np.bincount(places, shares).cumsum()
    top = max(distinct[np.searchsorted(mass, 0.995 * mass[-1])], 1)
    inner = (np.arange(count - 2) + rng.random(count - 2)) / (count - 2)
    knots = np.unique(np.round(top * np.append(inner**1.5, [0, 1])))
    hats = [np.interp(distinct, knots, peak) for peak in np.eye(len(knots))]
    return np.array(hats, np.float32).T[places]


def solve_tilts(
    transitions: Transitions,
    chain: sparse.csr_array,
    occupancy: tuple[Floats, Floats],
    covered: Ints,
    directions: tuple[Floats, Floats],
    discount: float | None,
) -> Floats:
    """w `(covered states, directions)`. It is taken to be 0 in the other states.

    Args:
        transitions, chain: The model, and its chain under π.
        occupancy: ν and π, in all the states of `transitions`.
        covered: The positions of the states to solve for.
        directions: f in those states, and g.
        discount: γ, or None for 1.
    """
    (shares, policy), (hats, marks), gamma = occupancy, directions, discount or 1.0
    # Dividing each equation by its state's inflow makes its matrix the time-reversed chain.
    inflow = (gamma * (shares.astype(np.float32) @ chain) + (1 - gamma) * transitions.restarts())[
        covered
    ]
    per_inflow = np.divide(gamma, inflow, np.zeros(len(inflow)), where=inflow > 0)
    backward = chain[covered][:, covered].T.tocsr()
    _scale(backward.indptr, backward.indices, backward.data, per_inflow, shares[covered])
    places = np.full(len(shares), -1, np.int32)
    places[covered] = np.arange(len(covered))
    moves = transitions.moves.indptr, transitions.moves.indices, transitions.moves.data
    mass = shares[covered, None] * policy[covered]

    def solve_block(part: slice) -> Floats:
        f, g = np.ascontiguousarray(hats[:, part]), np.ascontiguousarray(marks[:, part])
        source, usual = np.zeros_like(f), (policy[covered] @ g).astype(np.float32)
        _add_scores(moves, covered, places, mass, (f, g, usual), np.empty_like(f[0]), source)
        source *= per_inflow[:, None]
        return _iterate(backward, source, shares[covered], centre=discount is None)

    blocks = chunks(hats.shape[1], TUNING.block)
    side_by_side = 2 * policy.shape[1] * len(covered) <= TUNING.pairs  # else memory is short
    return np.hstack(list((parallel_map if side_by_side else map)(solve_block, blocks)))


def _iterate(backward: sparse.csr_array, source: Floats, shares: Floats, centre: bool) -> Floats:
    """Solve w = source + backward @ w. Errors count in proportion to the states' mass."""
    matrix, weights = (backward.indptr, backward.indices, backward.data), shares / shares.sum()
    weights, roots = weights.astype(np.float32), np.sqrt(weights, dtype=np.float32)[:, None]
    tilts, mixer = np.zeros_like(source), Anderson(source.size, TUNING.depth)
    for _ in range(TUNING.iterations):
        image = tilts.copy()
        for _ in range(TUNING.sweeps):
            _sweep(matrix, source, image, np.empty_like(source[0]))
        if centre:
            image -= weights @ image
        change = np.subtract(image, tilts, out=tilts)
        change *= roots
        size = np.einsum("n,nj,nj->", weights, image, image)
        if np.vdot(change, change) <= TUNING.tilt_tolerance**2 * size:
            break
        tilts = mixer.propose(image.ravel(), change.ravel()).reshape(source.shape)
    return image


@vector_kernel
def _scale(pointers: Ints, columns: Ints, entries: Floats, left: Floats, right: Floats) -> None:
    """Multiply a sparse matrix in place by a diagonal one on each side."""
    for i in range(len(left)):
        for j in range(pointers[i], pointers[i + 1]):
            entries[j] *= left[i] * right[columns[j]]


@vector_kernel
def _add_scores(
    moves: tuple[Ints, Ints, Floats],
    covered: Ints,
    places: Ints,
    mass: Floats,
    directions: tuple[Floats, Floats, Floats],
    flow: Floats,
    source: Floats,
) -> None:
    """Add each move's flow of μ₀ψ to the state that it enters, and take it from the one that it
    leaves. `directions` holds f, g and the mean of g under π. `flow` is working room."""
    (pointers, targets, chances), (hats, marks, usual) = moves, directions
    for i in range(len(covered)):
        for a in range(mass.shape[1]):
            for c in range(len(flow)):
                flow[c] = mass[i, a] * hats[i, c] * (marks[a, c] - usual[i, c])
            pair, leaving = covered[i] * mass.shape[1] + a, np.float32(0)
            for j in range(pointers[pair], pointers[pair + 1]):
                if places[targets[j]] >= 0:
                    entered, chance = source[places[targets[j]]], chances[j]
                    leaving += chance
                    for c in range(len(flow)):
                        entered[c] += chance * flow[c]
            for c in range(len(flow)):
                source[i, c] -= leaving * flow[c]


@vector_kernel
def _sweep(matrix: tuple[Ints, Ints, Floats], source: Floats, w: Floats, total: Floats) -> None:
    """A Gauss-Seidel sweep there and back, on every column. `total` is working room.

    It takes four entries of a row at a time, since each pass over the columns has a fixed cost.
    """
    pointers, columns, entries = matrix
    zero = np.float32(0)
    for turn in range(2 * len(w)):
        i = turn if turn < len(w) else 2 * len(w) - 1 - turn
        last = pointers[i + 1] - 1
        for c in range(len(total)):
            total[c] = source[i, c]
        for j in range(pointers[i], last + 1, 4):
            k, m, n = min(j + 1, last), min(j + 2, last), min(j + 3, last)
            p, q = entries[j], entries[k] if k > j else zero
            r, s = entries[m] if m > k else zero, entries[n] if n > m else zero
            first, second = w[np.uint32(columns[j])], w[np.uint32(columns[k])]
            third, fourth = w[np.uint32(columns[m])], w[np.uint32(columns[n])]
            for c in range(len(total)):
                total[c] += p * first[c] + q * second[c] + r * third[c] + s * fourth[c]
        for c in range(len(total)):
            w[i, c] = total[c]
