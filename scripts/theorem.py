"""The terms of the main theorem of Abbasi-Yadkori, Bartlett and Malek (2014), beside the true gaps.

    python scripts/theorem.py [--buffers 5 4 4 5] [--radius S] [--epsilon 0.2 0.1 ...]

With ℓ in [0, 1], H = 1/ε and T = ε⁻⁴, the subgradient method minimises

    c(θ) = ℓᵀμ + H (V₁(θ) + V₂(θ)),   μ = μ₀ + Φθ,   V₁ = ‖[μ]₋‖₁,   V₂ = ‖(P − B)ᵀμ‖₁,

over ‖θ‖ ≤ S. Write λ(θ) for the loss of θ's policy. The theorem's proof shows that the answer θ̂
has, with probability 1 − δ and for every such θ,

    λ(θ̂) ≤ λ(θ) + H (V₁(θ) + V₂(θ)) + b + L(θ̂; ε′, ε′) + L(θ; V₁(θ), V₂(θ)).

Here b bounds the optimisation error, ε′ = (2(1 + S) + b)/H + V₁(θ) + V₂(θ) bounds both of θ̂'s
violations, and L is Lemma 1's bound on the distance from μ to its policy's true occupancy. This
script takes for θ the minimiser θ* of c, and computes each term from the listed model. The features
are differences of occupancies around softened LONGER.

The paper assumes that one step shrinks the distance between any two distributions by e^(−1/τ). No
finite τ does that here, since an empty and a full network share no successor. So τ is the number
of steps that bring every start within 1/e of the stationary distribution in the L1 norm. They
shrink every distance by 1/e, which is enough for the lemma.
"""

import argparse
import math
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import clarabel
import numpy as np
from keeping import write_data
from scipy import sparse

import alp_gym
from alp_gym.heuristics import Longer
from alp_gym.models.rows import mixing_matrix
from alp_gym.networks.catalogue import rybko_stolyar
from alp_gym.resolve import as_model
from alp_gym.support.arrays import Floats
from alp_gym.tabular.export import tabulate
from planners import ExactSolver, SubgradientALP, features

DELTA = 0.05
MIN_STATES, MAX_STATES = 256, 5_000
"""With fewer, the planner gives each pair a feature. With more, τ's dense matrices are too slow."""


@dataclass(frozen=True)
class Point:
    """What is true of one θ.

    Attributes:
        objective, negative_mass, imbalance: ℓᵀμ, V₁ and V₂.
        loss, drop_share, mixing_time: Those of its policy.
        distance: The L1 distance from μ to that policy's occupancy.
    """

    objective: float
    negative_mass: float
    imbalance: float
    loss: float
    drop_share: float
    mixing_time: int
    distance: float

    @property
    def violation(self) -> float:
        """V₁ + V₂."""
        return self.negative_mass + self.imbalance

    def lemma(self, violations: float | None = None) -> float:
        """Lemma 1: τ log(1/ε′)(2ε′ + ε″) + 3ε′, from V₁ and V₂ or from one bound on both.

        Any ε′ ≥ V₁ is allowed, and one below V₂ would only raise the logarithm. The logarithm is
        kept above Σ e^(−k), which the lemma needs with this τ, and which matters if ε′ > 0.2.
        """
        first = violations or max(self.negative_mass, self.imbalance)
        second = violations or self.imbalance
        logarithm = max(math.log(1 / first), 1 / (1 - 1 / math.e))
        return self.mixing_time * logarithm * (2 * first + second) + 3 * first


def mixing_time(chain: Floats, stationary: Floats) -> int:
    """The least k for which every row of chainᵏ is within 1/e of `stationary`, by bisection."""

    def mixed(power: Floats) -> bool:
        return bool(np.abs(power - stationary).sum(axis=1).max() <= 1 / math.e)

    squares = [chain]
    while not mixed(squares[-1]):
        if len(squares) > 40:
            raise ValueError("the policy's chain does not mix")
        squares.append(squares[-1] @ squares[-1])
    steps, reached = 0, np.eye(len(chain))
    for exponent in reversed(range(len(squares) - 1)):
        if not mixed(further := reached @ squares[exponent]):
            steps, reached = steps + 2**exponent, further
    return steps + 1


class Problem:
    """The paper's network with its loss scaled to [0, 1], and the whole program as matrices."""

    def __init__(self, buffers: tuple[int, ...], radius: float) -> None:
        self.radius, self.largest_loss = radius, sum(buffers)
        network = rybko_stolyar(buffers)
        queues = [replace(queue, cost=1 / self.largest_loss) for queue in network.queues]
        self.network = replace(network, queues=queues)
        self.table = table = tabulate(as_model(self.network))
        self.rule = Longer(self.network)
        self.features: Any = features.differences(self.network, self.rule)
        rows = self.features.rows(table.state_rows[table.pair_state], table.pair_action)
        self.phi, self.base = rows[:, :-1].astype(float), rows[:, -1].astype(float)
        self.loss, self.size = np.asarray(table.loss), self.phi.shape[1]
        leaving = mixing_matrix(table.pair_state, np.ones(len(rows)), table.n_states)
        self.flow = table.transitions.T - leaving
        q1 = self.features.density(table, sparse.csr_array(rows))
        q2 = (table.transitions.T + leaving) @ q1 / 2
        self.c1 = _largest_ratio(self.phi, q1)
        self.c2 = _largest_ratio(self.flow @ self.phi, q2)

    def point(self, theta: Floats) -> Point:
        """Everything about θ."""
        table, mu = self.table, self.base + self.phi @ theta
        policy = self.features.policy(theta)
        choices = policy.probabilities(table.state_rows)
        choices = (choices / choices.sum(axis=1)[:, None])[table.pair_state, table.pair_action]
        mixing = mixing_matrix(table.pair_state, choices, table.n_states)
        chain = (mixing @ table.transitions).toarray()
        stationary = np.linalg.solve(np.eye(len(chain)) - chain.T + 1, np.ones(len(chain)))
        occupancy = stationary[table.pair_state] * choices
        return Point(
            objective=self.loss @ mu,
            negative_mass=np.maximum(-mu, 0).sum(),
            imbalance=np.abs(self.flow @ mu).sum(),
            loss=self.loss @ occupancy,
            drop_share=alp_gym.evaluate(self.network, policy, method="exact").drop_share,
            mixing_time=mixing_time(chain, stationary),
            distance=np.abs(occupancy - mu).sum(),
        )

    def minimiser(self, penalty: float) -> Floats:
        """θ*, from a cone program in θ, s ≥ [−μ]₊ and t ≥ |(P − B)ᵀμ|."""
        pairs, states = (sparse.eye_array(n) for n in self.flow.shape[::-1])
        flows, offset = self.flow @ self.phi, self.flow @ self.base
        ball = np.vstack([np.zeros(self.size), -np.eye(self.size)])
        blocks = [
            [-self.phi, -pairs, None],
            [None, -pairs, None],
            [flows, None, -states],
            [-flows, None, -states],
            [ball, None, None],
        ]
        limits = np.concatenate([self.base, 0 * self.base, -offset, offset])
        costs = np.append(self.loss @ self.phi, np.full(sum(self.flow.shape), penalty))
        settings = clarabel.DefaultSettings()
        settings.verbose = False
        result = clarabel.DefaultSolver(
            sparse.csc_array((len(costs), len(costs))),
            costs,
            sparse.block_array(blocks, format="csc"),
            np.concatenate([limits, [self.radius], np.zeros(self.size)]),
            [clarabel.NonnegativeConeT(len(limits)), clarabel.SecondOrderConeT(self.size + 1)],
            settings,
        ).solve()
        if not str(result.status).endswith("Solved"):
            raise RuntimeError(f"Clarabel: {result.status}")
        return np.array(result.x[: self.size])

    def answer(self, planner: SubgradientALP) -> Point:
        """The θ̂ of one program on these features."""
        settings = {"features": self.features, "validate": False}
        report = replace(planner, **settings).fit(self.network).report
        return self.point(report.details["iterates"][-1])


def _largest_ratio(rows: Floats, density: Floats) -> float:
    """C₁ or C₂: the largest length of a row over the probability of drawing it."""
    drawn = density > 0
    return float((np.linalg.norm(rows[drawn], axis=1) / density[drawn]).max())


class Terms:
    """The theorem for one ε, with the loss in [0, 1].

    Attributes:
        best, answer: θ* and θ̂.
        error, error_bound: c(θ̂) − c(θ*), and b.
        violation_bound: ε′.
        right_side: The bound on λ(θ̂).
        measured_right_side: The same with θ̂'s true error and violations in place of their bounds.
    """

    def __init__(self, problem: Problem, epsilon: float) -> None:
        radius, size, penalty = problem.radius, problem.size, 1 / epsilon
        self.epsilon, self.steps = epsilon, math.ceil(epsilon**-4 - 1e-6)
        self.best = best = problem.point(problem.minimiser(penalty))
        self.answer = answer = problem.answer(
            SubgradientALP.theorem(epsilon, radius=radius, scale_loss=False)
        )
        self.price = penalty * best.violation
        self.error = answer.objective + penalty * answer.violation - best.objective - self.price
        steepest = math.sqrt(size) + penalty * (problem.c1 + problem.c2)  # G′
        reach = radius**2 * self.steps
        logarithms = 2 * math.log(1 / DELTA) + size * math.log(1 + reach / size)
        noise = math.sqrt((1 + 4 * reach) * logarithms) / self.steps
        self.error_bound = radius * steepest / math.sqrt(self.steps) + noise
        self.violation_bound = (2 * (1 + radius) + self.price + self.error_bound) / penalty
        at_best = best.loss + self.price + best.lemma()
        self.right_side = at_best + self.error_bound + answer.lemma(self.violation_bound)
        self.measured_right_side = at_best + self.error + answer.lemma()


def column(terms: Terms, jobs: float, optimum: float) -> dict[str, str]:
    """One ε's entries in the table. Losses are multiplied by `jobs`, back to queue lengths."""
    best, answer = terms.best, terms.answer
    return {
        "ε": f"{terms.epsilon:g}",
        "T; H": f"{terms.steps:,}; {1 / terms.epsilon:g}",
        "θ\\*: its policy's loss (drop share)": f"{jobs * best.loss:.3f} ({best.drop_share:.1%})",
        "θ\\*: V₁; V₂": f"{best.negative_mass:.1e}; {best.imbalance:.1e}",
        "θ\\*: their price (V₁ + V₂)/ε": f"{jobs * terms.price:.3f}",
        "θ̂: its policy's loss (drop share)": f"{jobs * answer.loss:.3f} ({answer.drop_share:.1%})",
        "θ̂: V₁; V₂": f"{answer.negative_mass:.1e}; {answer.imbalance:.1e}",
        "θ̂: the proof's bound on each": f"{terms.violation_bound:.2f}",
        "τ of θ\\*; of θ̂": f"{best.mixing_time}; {answer.mixing_time}",
        "optimisation error; bound": f"{jobs * terms.error:.3f}; {jobs * terms.error_bound:.0f}",
        "θ\\*: true distance; Lemma 1": f"{best.distance:.1e}; {best.lemma():.2g}",
        "θ̂: true distance; Lemma 1": f"{answer.distance:.1e}; {answer.lemma():.2g}",
        "**the right side**": f"{jobs * terms.right_side:,.0f}",
        "the same from θ̂'s true error and violations": f"{jobs * terms.measured_right_side:.1f}",
        "**the true gap** to θ\\*": f"{jobs * (answer.loss - best.loss):.3f}",
        "the true gap to the optimum": f"{jobs * (answer.loss - optimum):.3f}",
    }


def main() -> None:
    """Print the constants, and a table with a column for each ε."""
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--buffers", type=int, nargs=4, default=(5, 4, 4, 5))
    parser.add_argument("--radius", type=float, default=3.0, help="S")
    parser.add_argument("--epsilon", type=float, nargs="+", default=(0.2, 0.1, 0.05, 0.02))
    parser.add_argument("--output", type=Path, default=Path("results"))
    arguments = parser.parse_args()
    states = math.prod(buffer + 1 for buffer in arguments.buffers)
    if min(arguments.buffers) < 1 or not MIN_STATES <= states <= MAX_STATES:
        parser.error(f"--buffers: each at least 1, with {MIN_STATES} to {MAX_STATES:,} states")
    try:
        for epsilon in arguments.epsilon:
            SubgradientALP.theorem(epsilon, radius=arguments.radius)
    except ValueError as error:
        parser.error(str(error))

    problem = Problem(tuple(arguments.buffers), arguments.radius)
    jobs, optimal = problem.largest_loss, ExactSolver().fit(problem.network)
    optimum = alp_gym.evaluate(problem.network, optimal, method="exact")
    print(
        f"S = {problem.radius:g}, d = {problem.size}, C₁ = {problem.c1:.3g}, "
        f"C₂ = {problem.c2:.2g}, δ = {DELTA}. No loss is above {jobs}."
    )
    start = problem.point(np.zeros(problem.size))
    default = problem.answer(SubgradientALP(radius=problem.radius))
    for name, loss, drops in (
        ("μ₀", start.loss, start.drop_share),
        ("one program with the default schedule", default.loss, default.drop_share),
        ("the optimum", optimum.average_loss, optimum.drop_share),
    ):
        print(f"{name}: {jobs * loss:.3f}, drop share {drops:.1%}")
    columns = [column(Terms(problem, e), jobs, optimum.average_loss) for e in arguments.epsilon]
    write_data(
        arguments.output / "theorem.csv", list(columns[0]), [list(one.values()) for one in columns]
    )
    rows = [[name, *(entries[name] for entries in columns)] for name in columns[0]]
    rows.insert(1, ["---"] * len(rows[0]))
    for row in rows:
        print("|", " | ".join(row), "|")


if __name__ == "__main__":
    main()
