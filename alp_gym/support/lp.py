"""Linear and integer programs through HiGHS, and those with a ball or squares through Clarabel."""

import math
import os
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from alp_gym.support.arrays import Floats

_MANY, _NODES = 150, 100
"""With more whole numbers, a search takes many seconds. With fewer, it may take so many nodes."""


class InfeasibleError(ValueError):
    """No point meets the constraints."""


class UnboundedError(ValueError):
    """The objective has no least value."""


class SolverError(ValueError):
    """The solver stopped without an answer."""


@dataclass(frozen=True)
class Optimum:
    """The minimiser, the minimum, and how fast it falls as each upper limit rises."""

    point: Floats
    value: float
    prices: Floats


Constraints = tuple[Any, Floats]
"""A matrix and a right-hand side."""


def _scaled(constraints: Constraints | None, width: int) -> tuple[Any, Floats, Floats]:
    """Rows with a largest entry of 1. HiGHS drops entries below 1e-9 and accepts errors of 1e-7."""
    if constraints is None or not len(constraints[1]):
        return sparse.csr_array((0, width)), np.zeros(0), np.zeros(0)
    matrix = sparse.csr_array(constraints[0])
    largest = abs(matrix).max(axis=1).toarray().ravel()
    scale = 1 / np.where(largest > 1e-300, largest, 1.0)
    limits = np.clip(scale * constraints[1], -1e15, 1e15)
    return sparse.diags_array(scale) @ matrix, limits, scale


def _unit(objective: Floats) -> float:
    """The divisor that brings the largest cost between 1 and 10,000.

    The solvers' tolerances are absolute: tiny costs would count as 0, and huge ones never settle.
    """
    largest = float(np.abs(objective).max()) or 1.0
    return largest / min(max(largest, 1.0), 1e4)


def minimise(
    objective: Floats,
    at_most: Constraints | None = None,
    equal: Constraints | None = None,
    bounds: Any = (None, None),
    *,
    method: str = "highs",
    seconds: float = math.inf,
) -> Optimum:
    """Minimise `objective @ x`.

    Args:
        objective: The cost of each variable.
        at_most: A and b, such that Ax ≤ b.
        equal: A and b, such that Ax = b.
        bounds, method: As for `scipy.optimize.linprog`.
        seconds: The time after which the solver gives up.
    """
    from scipy import optimize

    upper, limits, scale = _scaled(at_most, len(objective))
    fixed, targets, _ = _scaled(equal, len(objective))
    unit, deadline = _unit(objective), time.monotonic() + seconds
    arguments = objective / unit, upper, limits, fixed, targets, bounds
    for presolve in (True, False):  # Presolve cannot always tell infeasible from unbounded.
        options = {"presolve": presolve, "time_limit": max(deadline - time.monotonic(), 0.0)}
        result = optimize.linprog(
            *arguments, method=method if presolve else "highs", options=options
        )
        if result.status not in (2, 4):
            break
    if result.status == 2 and "infeasible" in result.message:  # 2 is also a malformed program.
        raise InfeasibleError(f"HiGHS: {result.message}")
    if result.status == 3:
        raise UnboundedError(f"HiGHS: {result.message}")
    if result.status:
        raise SolverError(f"HiGHS: {result.message}")
    prices = np.maximum(-result.ineqlin.marginals * scale * unit, 0)
    return Optimum(result.x, float(result.fun) * unit, prices)


@contextmanager
def _silence() -> Iterator[None]:
    """Some releases of HiGHS print traces to the process's output, where they would spoil JSON."""
    kept = os.dup(1)
    with open(os.devnull, "w") as nowhere:
        os.dup2(nowhere.fileno(), 1)
    try:
        yield
    finally:
        os.dup2(kept, 1)
        os.close(kept)


class Blocks:
    """An integer program that is put together from blocks of unknowns."""

    def __init__(self) -> None:
        self._columns: list[Floats] = []
        self._rows: list[tuple[Mapping[int, Any], Floats]] = []

    def unknowns(self, costs: Floats, low: Any = 0, high: Any = np.inf, whole: bool = False) -> int:
        """Add a block with these costs and bounds, and return its number."""
        self._columns.append(np.array(np.broadcast_arrays(costs, low, high, whole), float))
        return len(self._columns) - 1

    def at_most(self, terms: Mapping[int, Any], limits: Floats) -> None:
        """Require that a matrix times each of some blocks sums to at most these limits."""
        self._rows.append((terms, limits))

    def solve(self, gap: float = 2e-3) -> tuple[list[Floats], float]:
        """The values of each block at the least cost, to within this share; and that cost.

        Many whole numbers are only rounded up or down from the solution in fractions. The search
        stops at a count of nodes and not of seconds, so that it can be repeated.
        """
        from scipy import optimize

        (costs, low, high, whole), sizes = (
            np.hstack(self._columns),
            [c.shape[1] for c in self._columns],
        )
        blocks = [
            [sparse.coo_array(terms.get(b, (len(limits), size))) for b, size in enumerate(sizes)]
            for terms, limits in self._rows
        ]
        rows, limits = (
            sparse.csc_matrix(sparse.bmat(blocks)),
            np.concatenate([b for _, b in self._rows]),
        )
        constraints = optimize.LinearConstraint(rows, ub=limits)
        solve = partial(optimize.milp, costs / _unit(costs), constraints=constraints)
        boxes = [(low, high, _NODES), (low, high, 1000 * _NODES)]
        if whole.sum() > _MANY and (x := solve(bounds=optimize.Bounds(low, high)).x) is not None:
            near = (
                np.where(whole, np.floor(x + 1e-6), low),
                np.where(whole, np.ceil(x - 1e-6), high),
            )
            boxes.insert(0, (*near, 1))
        for *box, nodes in boxes:
            options = {"mip_rel_gap": gap, "node_limit": nodes}
            with _silence():
                result = solve(integrality=whole, bounds=optimize.Bounds(*box), options=options)
            if result.x is not None:
                point = np.where(whole, result.x.round(), result.x) + 0.0
                return np.split(point, np.cumsum(sizes)[:-1]), float(costs @ point)
        raise (InfeasibleError if result.status == 2 else SolverError)(f"HiGHS: {result.message}")


def minimise_in_ball(
    objective: Floats, at_most: Constraints, equal: Constraints, box: float | None, radius: float
) -> Optimum:
    """As `minimise`, with `‖x‖₂ ≤ radius`, and with `‖x‖∞ ≤ box` if that is given."""
    import clarabel

    n = len(objective)
    upper, limits, scale = _scaled(at_most, n)
    fixed, targets, _ = _scaled(equal, n)
    identity = sparse.eye_array(n)
    box_rows = [identity, -identity] if box else []
    box_limits = np.full(2 * n, box) if box else np.zeros(0)
    matrix = sparse.vstack([fixed, upper, *box_rows, sparse.csr_array((1, n)), -identity], "csc")
    cones = [
        clarabel.ZeroConeT(len(targets)),
        clarabel.NonnegativeConeT(len(limits) + len(box_limits)),
        clarabel.SecondOrderConeT(n + 1),
    ]
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    reachable = np.minimum(limits, 2 * radius * np.sqrt(n))  # Huge slack limits slow it down.
    right = np.concatenate([targets, reachable, box_limits, [radius], np.zeros(n)])
    quadratic, unit = sparse.csc_array((n, n)), _unit(objective)
    result = clarabel.DefaultSolver(
        quadratic, objective / unit, matrix, right, cones, settings
    ).solve()
    if not (status := str(result.status)).endswith("Solved"):
        error = InfeasibleError if "PrimalInfeasible" in status else SolverError
        raise error(f"Clarabel: {status}")
    prices = np.array(result.z)[len(targets) :][: len(limits)] * scale * unit
    return Optimum(np.array(result.x), float(result.obj_val) * unit, prices)


def minimise_quadratic(
    squares: Any, objective: Floats, at_most: Constraints, *, seconds: float = math.inf
) -> Optimum:
    """Minimise `x @ squares @ x / 2 + objective @ x` to about four digits, on one thread.

    Args:
        squares: A sparse matrix that is symmetric and positive semidefinite.
        objective, at_most, seconds: As for `minimise`. They are not rescaled.
    """
    import clarabel

    settings = clarabel.DefaultSettings()
    settings.verbose, settings.time_limit = False, max(seconds, 0.0)
    settings.tol_gap_abs = settings.tol_gap_rel = 1e-4
    settings.tol_feas, settings.iterative_refinement_enable = 1e-5, False
    if hasattr(settings, "direct_solve_method"):  # Old releases have no other method.
        settings.direct_solve_method = "qdldl"
    matrix, limits = sparse.csc_array(at_most[0]), at_most[1]
    cones, upper = [clarabel.NonnegativeConeT(len(limits))], sparse.triu(squares, format="csc")
    result = clarabel.DefaultSolver(upper, objective, matrix, limits, cones, settings).solve()
    if not (status := str(result.status)).endswith("Solved"):
        raise SolverError(f"Clarabel: {status}")
    return Optimum(np.array(result.x), float(result.obj_val), np.array(result.z))
