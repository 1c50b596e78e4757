"""The paper's first algorithm: projected stochastic subgradient descent on

    c(θ) = ℓᵀμ + H ‖[μ]₋‖₁ + H ‖(P − B)ᵀμ‖₁,   μ = μ₀ + Φθ,

over Θ = {θ : 1ᵀμ = 1, ‖θ‖ ≤ S}, from θ = 0, returning the mean of the iterates.
"""

import math
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from scipy import sparse

from alp_gym.models.protocol import as_ints
from alp_gym.policies.base import Policy
from alp_gym.support import checks
from alp_gym.support.arrays import Floats
from alp_gym.support.parallel import single_threaded_blas
from alp_gym.support.streams import new_streams
from planners import features as library
from planners.features.stationary import LENGTH
from planners.paper import kernels
from planners.paper.fit import PaperFit
from planners.paper.program import Rows
from planners.paper.settings import Settings
from planners.paper.setup import new_fit

MAX_STEPS = 10**9
_POOL = 25_000
_REPORTS = 10
_NEAR, _FAR, _FREE = 1e-4, 0.03, 0.3
"""The default length of the first step: with a μ₀ to stay near, without one, and with features that
all balance flow, whose subgradients have little noise."""
_CENTRED = 0.05
"""The same with derivatives of μ₀, as a share of their program's radius."""
_UNLIMITED = 1e100


@dataclass(frozen=True, kw_only=True)
class SubgradientALP(Settings):
    """The stochastic subgradient method. It also takes the settings that `SampledALP` shares.

    Attributes:
        penalty: H.
        steps: T.
        batch: The pairs, and the states, that a step samples.
        step_size: The first step's size. By default it is set from the first subgradients.
        halve_every: Steps between halvings of the step size, or None for a constant one.
        scale_loss: Divide the loss by the largest that the features reach, so that it is in [0, 1].
            With derivatives of μ₀, divide by its steepest slope in their root mean square.
            Otherwise `penalty` and `step_size` depend on the unit of the loss.
        reuse: Rows are drawn in pools, and each serves this many times on average.
        epsilon, second_run: See `theorem`.
    """

    penalty: float = 10.0
    steps: int = 20_000
    batch: int = 200
    step_size: float | None = None
    halve_every: int | None = 4_000
    scale_loss: bool = True
    reuse: int = 40
    epsilon: float | None = None
    second_run: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.positive("penalty", self.penalty)
        for name in ("steps", "batch", "reuse"):
            checks.whole(name, getattr(self, name), 1, MAX_STEPS)
        if self.halve_every is not None:
            checks.whole("halve_every", self.halve_every, 1)
        if self.step_size is not None:
            checks.positive("step_size", self.step_size)
        if self.epsilon is not None:
            checks.number("epsilon", self.epsilon, MAX_STEPS**-0.25, 1)

    @classmethod
    def paper(cls, **changes: Any) -> Self:
        """The experiment's settings. The paper gives no T, S or q; see the docs for the choices."""
        settings: dict[str, Any] = {"features": library.paper, "sampling": "uniform"}
        settings |= {"penalty": 2.0, "batch": 1000, "step_size": 1e-4, "halve_every": 2000}
        settings |= {"steps": 10_000, "scale_loss": False, "validate": False, "reuse": 10}
        return cls(**settings | changes)

    @classmethod
    def theorem(cls, epsilon: float, *, second_run: bool = False, **changes: Any) -> Self:
        """The theorem's settings: T = ε⁻⁴, H = 1/ε, and single samples with a step of S/(G′√T).

        With `second_run`, the method runs again with ε = √(V₁ + V₂) of the first run's answer.
        """
        settings: dict[str, Any] = {"radius": 1.0, "batch": 1, "reuse": 1, "validate": False}
        settings["features"] = "hats"
        return cls(epsilon=epsilon, second_run=second_run, **settings | changes)

    def fit(self, env: Any) -> Policy:
        """Plan in an environment, a network or a model. Ctrl-C returns the best policy so far."""
        with single_threaded_blas():
            fit, runs = new_fit(self, env), []
            try:
                for _ in fit.programs():
                    runs.append(self._scheduled(fit)._descend(fit, 0))
                    if self.second_run:
                        violation = sum(fit.program.violations(fit.iterates[-1]))
                        again = replace(self, epsilon=np.clip(math.sqrt(violation), 0.02, 1))
                        runs.append(again._scheduled(fit)._descend(fit, 1))
            except KeyboardInterrupt:
                return fit.conclude(interrupted=True)
            return fit.conclude(runs=runs)

    def _scheduled(self, fit: PaperFit) -> Self:
        """These settings, with those that follow from ε filled in."""
        if self.epsilon is None:
            return self
        steps, penalty = math.ceil(self.epsilon**-4 - 1e-6), 1 / self.epsilon
        pools = self._draw(fit, fit.rng("constants"))
        constants = sum((sparse.linalg.norm(p.matrix, axis=1) / p.density).max() for p in pools)
        bound = math.sqrt(fit.program.size) + penalty * constants
        size = (self.radius or 1.0) / (bound * math.sqrt(steps))
        return replace(self, steps=steps, penalty=penalty, step_size=size, halve_every=None)

    def _draw(self, fit: PaperFit, rng: np.random.Generator) -> tuple[Rows, Rows]:
        size = max(_POOL, self.batch)
        program = fit.program
        return program.pair_rows(size, self.sampling, rng), program.flow_constraints(
            size, self.sampling, rng
        )

    def _descend(self, fit: PaperFit, run: int) -> dict[str, float]:
        """One run of the method. Returns its schedule."""
        rng, (cost, units), region = fit.rng("descent", run), self._cost(fit), self._region(fit)
        streams, iterates = new_streams(rng, 1, 1), np.zeros((3, fit.program.size))
        kernels.project(region, iterates[0])
        per_pool = max(1, max(_POOL, self.batch) * self.reuse // self.batch)
        count = 1 if fit.program.centred else _REPORTS
        reports = {math.ceil(self.steps * (i + 1) / count) for i in range(count)}
        done, size = 0, self.step_size
        for stop in sorted(reports | set(range(per_pool, self.steps, per_pool))):
            if done % per_pool == 0:
                pairs, flows = map(as_pool, self._draw(fit, rng))
            if size is None:
                kernels.subgradient(
                    cost, pairs, flows, self.batch, iterates[0], streams, iterates[2]
                )
                reach = _NEAR if fit.program.mass.offset else _FAR if len(flows.entries) else _FREE
                reach = _CENTRED * fit.program.radius if fit.program.centred else reach
                size = reach / (float(np.linalg.norm(iterates[2])) + cost.penalty)
            sizes = size * 0.5 ** (np.arange(done, stop) // (self.halve_every or MAX_STEPS))
            kernels.descend(cost, region, pairs, flows, self.batch, sizes, iterates, streams)
            if (done := stop) in reports:
                fit.offer(iterates[1] / done, units * cost.penalty * cost.passed / done)
        return {"steps": self.steps, "penalty": self.penalty, "step_size": size or 0.0}

    def _cost(self, fit: PaperFit) -> tuple[kernels.Cost, Floats]:
        """The cost, whose terms have no units, and the unit of each constraint's price."""
        program, limits, unit = fit.program, fit.limits, 1.0
        loss, mass, scales = program.loss.slope, program.mass.slope, limits.scales
        sides = np.reshape([side.slope for side in program.sides], (-1, len(loss)))
        if self.scale_loss and program.centred:
            unit = float(np.linalg.norm(loss)) / (LENGTH * program.boldness) or 1.0
            scales = np.where(sides.any(axis=1), np.linalg.norm(sides, axis=1) / LENGTH, scales)
        elif self.scale_loss:
            unit = float(np.abs(loss[mass != 0] / mass[mass != 0]).max(initial=0.0)) or 1.0
        room = (limits.bounds - [side.offset for side in program.sides]) / scales
        cost = loss / unit, float(self.penalty), sides / scales[:, None], room, np.zeros(len(room))
        return kernels.Cost(*cost), unit / scales

    def _region(self, fit: PaperFit) -> kernels.Region:
        mass = fit.program.mass
        radius = min(self.radius or _UNLIMITED, fit.program.radius)
        level = round(1 - mass.offset, 12)
        if abs(level) > radius * np.linalg.norm(mass.slope) * (1 + 1e-9):
            raise ValueError(f"radius: no θ within {radius:g} gives a total mass of 1; raise it")
        return kernels.Region(mass.slope, level, float(radius))


def as_pool(rows: Rows) -> kernels.Pool:
    """Sampled rows as the kernels take them."""
    matrix = rows.matrix
    entries = matrix.data / np.repeat(rows.density, np.diff(matrix.indptr))
    return kernels.Pool(
        as_ints(matrix.indptr), as_ints(matrix.indices), entries, rows.offset / rows.density
    )
