"""The paper's second algorithm: the linear program with a sample of its constraints,

minimise ℓᵀμ  such that  1ᵀμ = 1,  μ(x, a) ≥ v₁(x, a),  |(P − B)ᵀμ|(x) ≤ v₂(x).
"""

import math
from collections.abc import Iterator
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
from scipy import sparse

from alp_gym.policies.base import Policy
from alp_gym.support import checks, lp
from alp_gym.support.arrays import Floats
from alp_gym.support.parallel import as_executor, single_threaded_blas
from planners import features as library
from planners.common.units import loss_unit
from planners.paper.fit import PaperFit
from planners.paper.program import Rows
from planners.paper.settings import Settings
from planners.paper.setup import new_fit

MAX_SAMPLES = 2_000_000
_LADDER = (0.0, 0.001, 0.003, 0.01, 0.03)
"""The values of v₂ that are tried, as multiples of each state's sampling probability."""
_ALLOWANCE = 3.0
"""−v₁ as a multiple of μ₀, with derivatives of μ₀ as features. With none, the few sampled pairs on
which some feature is largest would stop every program after a short step."""


class _Sampled(NamedTuple):
    """A program small enough to send to a worker."""

    objective: Floats
    at_most: lp.Constraints
    equal: lp.Constraints
    box: float | None
    radius: float | None


@dataclass(frozen=True, kw_only=True)
class SampledALP(Settings):
    """Constraint sampling. It also takes the settings that `SubgradientALP` shares.

    Attributes:
        samples: k₁ and k₂: how many pairs and how many states to sample.
        epsilon, delta: If `epsilon` is given, both sizes are (4/ε)(d log(12/ε) + log(2/δ)).
        v1: How far below 0 a pair's occupancy may be, as a number from -1 to 0. With derivatives
            of μ₀, each pair may also be below by a multiple of its μ₀.
        v2: How far from balance a state's flow may be. By default several tolerances are tried,
            each in proportion to the state's sampling probability.
        box: M, the limit on each entry of θ.
        repeats: How many samples to draw and solve, for validation to choose among.
        executor: Where to solve them, if not here.
    """

    samples: tuple[int, int] = (8_000, 2_000)
    epsilon: float | None = None
    delta: float = 0.05
    v1: float = 0.0
    v2: float | None = None
    box: float | None = 3.0
    repeats: int = 1
    executor: Executor | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        for size in checks.several("samples", self.samples, 2, "sample sizes"):
            checks.whole("samples", size, 1, MAX_SAMPLES)
        checks.whole("repeats", self.repeats, 1, 1000)
        checks.fraction("delta", self.delta)
        checks.number("v1", self.v1, -1, 0)
        if self.epsilon is not None:
            checks.fraction("epsilon", self.epsilon)
        if self.v2 is not None:
            checks.number("v2", self.v2, 0, 1)
        if self.box is not None:
            checks.positive("box", self.box)

    @classmethod
    def paper(cls, pairs: int = 4684, **changes: Any) -> Self:
        """The experiment's settings, with this many sampled pairs and a quarter as many states."""
        settings: dict[str, Any] = {"features": library.paper, "sampling": "uniform", "v2": 1e-3}
        settings |= {"samples": (pairs, max(1, pairs // 4)), "box": 3.0, "validate": False}
        return cls(**settings | changes)

    def fit(self, env: Any) -> Policy:
        """Plan in an environment, a network or a model. Ctrl-C returns the best policy so far."""
        with single_threaded_blas():
            fit, sizes = new_fit(self, env), list(self.samples)
            try:
                for _ in fit.programs():
                    sizes = self._sizes(fit.program.size)
                    self._solve_round(fit, sizes)
            except KeyboardInterrupt:
                return fit.conclude(interrupted=True, samples=sizes)
            return fit.conclude(samples=sizes)

    def _solve_round(self, fit: PaperFit, sizes: list[int]) -> None:
        """Offer the answer of each sample's programs.

        If none has an answer because of the constraints, offer the θ that comes closest to them.
        """
        unit, executor = loss_unit(fit.model, fit.program.loss.slope), as_executor(self.executor)
        programs = [one for i in range(self.repeats) for one in self._programs(fit, sizes, i, unit)]
        failure = None
        for answer in (executor.map if executor else map)(_solve, programs):
            if isinstance(answer, lp.Optimum):
                fit.offer(answer.point, unit * answer.prices[: len(fit.limits)])
            else:
                failure = answer
        if failure is None or fit.iterates:
            return
        may_relax = fit.limits and (self.validate is True or fit.program.centred)
        closest = _solve(_closest(programs[0], fit)) if may_relax else None
        if not isinstance(closest, lp.Optimum):
            raise ValueError(_ADVICE[type(failure)]) from failure
        fit.offer(closest.point, 0 * fit.limits.bounds)

    def _sizes(self, features: int) -> list[int]:
        if self.epsilon is None:
            return [int(size) for size in self.samples]
        size = (
            4 / self.epsilon * (features * math.log(12 / self.epsilon) + math.log(2 / self.delta))
        )
        if size > MAX_SAMPLES:
            raise checks.TooLargeError(
                f"epsilon: {self.epsilon} with {features} features needs {size:,.0f} samples, and "
                f"the limit is {MAX_SAMPLES:,}; raise epsilon"
            )
        return [math.ceil(size)] * 2

    def _programs(
        self, fit: PaperFit, sizes: list[int], repeat: int, unit: float
    ) -> Iterator[_Sampled]:
        """One sample's programs, for the loss over `unit`. Side constraints are the first rows."""
        program, rng = fit.program, fit.rng("constraints", repeat)
        pairs = _distinct(program.pair_rows(sizes[0], self.sampling, rng))
        flows = _distinct(program.flow_constraints(sizes[1], self.sampling, rng))
        sides = sparse.csr_array(
            np.reshape([side.slope for side in fit.program.sides], (-1, program.size))
        )
        room = fit.limits.bounds - [side.offset for side in fit.program.sides]
        matrix = sparse.vstack([sides, -pairs.matrix, flows.matrix, -flows.matrix], format="csr")
        equal = program.mass.slope[None], np.array([1 - program.mass.offset])
        v1 = self.v1 - _ALLOWANCE * program.centred * pairs.offset
        box = self.box if program.box == math.inf else min(self.box or math.inf, program.box)
        ladder = [share * flows.density for share in _LADDER] if self.v2 is None else [self.v2]
        for slack in ladder if self.validate is True and flows.matrix.nnz else ladder[-1:]:
            limits = np.concatenate(
                [room, pairs.offset - v1, slack - flows.offset, slack + flows.offset]
            )
            yield _Sampled(program.loss.slope / unit, (matrix, limits), equal, box, self.radius)


def _solve(program: _Sampled) -> lp.Optimum | ValueError:
    try:
        if program.radius is not None:
            return lp.minimise_in_ball(*program[:4], program.radius)
        return lp.minimise(*program[:3], (program.box and -program.box, program.box))
    except (lp.InfeasibleError, lp.UnboundedError, lp.SolverError) as error:
        return error


def _closest(program: _Sampled, fit: PaperFit) -> _Sampled:
    """The program that minimises the constraints' costs, in place of bounding them."""
    (matrix, limits), m = program.at_most, len(fit.limits)
    return program._replace(
        objective=(1 / fit.limits.scales) @ matrix[:m], at_most=(matrix[m:], limits[m:])
    )


def _distinct(rows: Rows) -> Rows:
    """Without the repeats of a constraint."""
    probe = np.random.default_rng(0).normal(size=rows.matrix.shape[1])
    keys = np.column_stack([rows.matrix @ probe, rows.offset])
    first = np.sort(np.unique(keys, axis=0, return_index=True)[1])
    return Rows(*(part[first] for part in rows))


_ADVICE: dict[type[Exception], str] = {
    lp.InfeasibleError: "no θ meets the sampled constraints; raise v2, lower v1, widen box or "
    "radius, or add a policy's occupancy to the features",
    lp.UnboundedError: "the sampled program is unbounded; set box or radius, or raise samples",
    lp.SolverError: "the solver could not finish the sampled program; raise v2 or narrow box",
}
