"""The paper's second algorithm: the linear program with a sample of its constraints,

minimise ℓᵀμ  such that  1ᵀμ = 1,  μ(x, a) ≥ v₁(x, a),  |(P − B)ᵀμ|(x) ≤ v₂(x).
"""

import contextlib
import math
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from scipy import sparse

from alp_gym.policies.base import Policy
from alp_gym.support import checks, lp
from alp_gym.support.parallel import single_threaded_blas
from planners import features as library
from planners.paper.program import Rows
from planners.paper.setup import Fit, Settings

MAX_SAMPLES = 2_000_000
LADDER = (0.0, 0.001, 0.003, 0.01, 0.03)


@dataclass(frozen=True, kw_only=True)
class SampledALP(Settings):
    """Constraint sampling. It also takes the settings that `SubgradientALP` shares.

    Attributes:
        samples: k₁ and k₂: how many pairs and how many states to sample.
        epsilon, delta: If `epsilon` is given, both sizes are (4/ε)(d log(12/ε) + log(2/δ)).
        v1: How far below 0 a pair's occupancy may be, as a number from -1 to 0.
        v2: How far from balance a state's flow may be. By default several tolerances are tried,
            each in proportion to the state's sampling probability.
        box: M, the limit on each entry of θ.
    """

    samples: tuple[int, int] = (8_000, 2_000)
    epsilon: float | None = None
    delta: float = 0.05
    v1: float = 0.0
    v2: float | None = None
    box: float | None = 3.0

    def __post_init__(self) -> None:
        super().__post_init__()
        for size in checks.several("samples", self.samples, 2, "sample sizes"):
            checks.whole("samples", size, 1, MAX_SAMPLES)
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
            fit = Fit(self, env)
            sizes, rng = self._sizes(fit.program.size), fit.streams("constraints")
            pairs = _distinct(fit.program.pair_rows(sizes[0], self.sampling, rng))
            flows = _distinct(fit.program.flow_rows(sizes[1], self.sampling, rng))
            ladder = [share * flows.density for share in LADDER] if self.v2 is None else [self.v2]
            failures = []
            for tolerance in ladder if self.validate is True else ladder[-1:]:
                try:
                    solution = self._solve(fit, pairs, flows, tolerance)
                    fit.offer(solution.point, solution.prices[: len(fit.limits)])
                except (lp.InfeasibleError, lp.UnboundedError, lp.SolverError) as error:
                    failures.append(error)
                except KeyboardInterrupt:
                    return fit.finish(interrupted=True, samples=sizes)
            if not fit.iterates and fit.limits and isinstance(failures[-1], lp.InfeasibleError):
                with contextlib.suppress(*_ADVICE):  # the closest that it comes, for the error
                    fit.offer(
                        self._solve(fit, pairs, flows, ladder[0], True).point, 0 * fit.limits.bounds
                    )
            if not fit.iterates:
                raise ValueError(_ADVICE[type(failures[-1])]) from failures[-1]
            return fit.finish(samples=sizes)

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

    def _solve(
        self, fit: Fit, pairs: Rows, flows: Rows, tolerance: Any, closest: bool = False
    ) -> lp.Solution:
        """Minimise the loss within the side constraints, or with `closest` minimise their costs."""
        program = fit.program
        sides = np.reshape([side.slope for side in fit.sides], (-1, program.size))
        room = fit.limits.bounds - [side.offset for side in fit.sides] + 1e12 * closest
        objective = sides.T @ (1 / fit.limits.scales) if closest else program.loss.slope
        matrix = sparse.vstack(
            [sparse.csr_array(sides), -pairs.matrix, flows.matrix, -flows.matrix]
        )
        limits = [room, pairs.offset - self.v1, tolerance - flows.offset, tolerance + flows.offset]
        at_most = matrix, np.concatenate(limits)
        equal = program.mass.slope[None], np.array([1 - program.mass.offset])
        if self.radius is not None:
            return lp.minimise_in_ball(objective, at_most, equal, self.box, self.radius)
        bounds = (None, None) if self.box is None else (-self.box, self.box)
        return lp.minimise(objective, at_most, equal, bounds)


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
