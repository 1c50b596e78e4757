"""Exact solvers. Peers get the explicit model in their own layout before the clock starts."""

import tempfile
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

import alp_gym
from alp_gym.problems import PerishableInventory
from benchmarks import Buffers, Timed, network
from planners import ExactSolver

TOLERANCE = 1e-3


def _ours(model: object, discount: float | None) -> Timed:
    def solve() -> tuple[float, float]:
        report = ExactSolver(discount=discount, tolerance=TOLERANCE).fit(model).report
        return report.values[0] if discount else report.average_loss, 1

    return solve


def grid(buffers: Buffers, discount: float | None) -> Timed:
    """ExactSolver with no matrix."""
    return _ours(network(buffers), discount)


def matrix(buffers: Buffers, discount: float | None) -> Timed:
    """ExactSolver on the export."""
    return _ours(alp_gym.export_model(network(buffers)), discount)


def mdpsolver(buffers: Buffers, discount: float | None) -> Timed:
    """Modified policy iteration, in parallel."""
    import mdpsolver as peer

    table, model = alp_gym.export_model(network(buffers)), peer.model()
    rows = table.transitions

    def nested(entries: np.ndarray) -> list[list[list[float]]]:
        lists = [part.tolist() for part in np.split(entries, rows.indptr[1:-1])]
        return [lists[i : i + 4] for i in range(0, len(lists), 4)]

    rewards = -table.loss.reshape(-1, 4)
    layout = {"tranMatProbs": nested(rows.data), "tranMatColumns": nested(rows.indices)}
    model.mdp(discount=discount or 0.99, rewards=rewards.tolist(), **layout)

    def solve() -> tuple[float, float]:
        model.solve(
            algorithm="mpi", tolerance=TOLERANCE, criterion="discounted" if discount else "average"
        )
        values = np.array(model.getValueVector())
        if discount:
            return -values[0], 1
        return values[0] - (rewards[0] + rows[:4] @ values).max(), 1

    return solve


def mdptoolbox(buffers: Buffers, discount: float | None) -> Timed:
    """Relative value iteration. Its input check would make the matrices dense, so it is skipped."""
    import mdptoolbox as peer

    peer.util.check = lambda *_: None
    matrices, rewards = alp_gym.export_model(network(buffers)).to_mdptoolbox()
    solver = peer.mdp.RelativeValueIteration(matrices, rewards, TOLERANCE, 10**6)

    def solve() -> tuple[float, float]:
        solver.run()
        return -solver.average_reward, 1

    return solve


def quantecon(buffers: Buffers, discount: float | None) -> Timed:
    """Modified policy iteration, with 100 sweeps for each policy."""
    from quantecon.markov import DiscreteDP

    problem = DiscreteDP(beta=discount, **alp_gym.export_model(network(buffers)).to_quantecon())
    return lambda: (-problem.solve("mpi", epsilon=TOLERANCE, max_iter=10**5, k=100).v[0], 1)


@cache
def _storm_settings(developer: Any) -> Any:
    """The others' tolerance, in place of Storm's far tighter one. A process may set it once."""
    developer.set_from_exploded_string(["--lra:precision", str(TOLERANCE), "--lra:absolute"])
    return developer.EnvironmentBuilder.build_environment()


def storm(buffers: Buffers, discount: float | None) -> Timed:
    """The least long-run average reward, from the explicit files."""
    import stormpy
    from stormpy import developer

    with tempfile.TemporaryDirectory() as folder:
        prefix = Path(folder) / "model"
        alp_gym.export_model(network(buffers)).save_explicit(prefix, "storm")
        model = stormpy.build_model_from_explicit(
            f"{prefix}.tra", f"{prefix}.lab", transition_rewards=f"{prefix}.trew"
        )
    model.reduce_to_state_based_rewards()
    query = stormpy.parse_properties("Rmin=? [LRA]")[0]
    settings = _storm_settings(developer)
    return lambda: (float(stormpy.model_checking(model, query, environment=settings)[0]), 1)


def perishable(lifetime: int, lead_time: int) -> Timed:
    """ExactSolver on perishable stock. Listing the transitions is part of its time."""
    return _ours(PerishableInventory(lifetime=lifetime, lead_time=lead_time, issue="fifo"), None)


def mdpax(lifetime: int, lead_time: int) -> Timed:
    """Relative value iteration in JAX, which never lists the transitions."""
    from mdpax.problems.perishable_inventory.de_moor_single_product import (
        DeMoorSingleProductPerishable,
    )
    from mdpax.solvers.relative_value_iteration import RelativeValueIteration

    problem = DeMoorSingleProductPerishable(
        max_useful_life=lifetime, lead_time=lead_time, issue_policy="fifo"
    )
    solver = RelativeValueIteration(problem, epsilon=TOLERANCE, verbose=0)
    return lambda: (-float(solver.solve().info.gain), 1)
