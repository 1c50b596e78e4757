"""The integer program that proposes the next roster, from a trial of the last.

Notation
    x, y    The people on each tour, and the servers of each pool on duty in each slot.
    L_t     A target's level among the jobs that come in slot t, and z_t its logit.
    v_t     The change of z_t that the program expects of a change in y.

In a pool of n servers, a level depends on the spare servers over √n (Halfin and Whitt 1981). So

    v_t = Σ_k c_k Σ_s W_ts (y_ks − y⁰_ks) / √n_t,

where W averages over the slots that bear on a job of slot t, and one *slope* c_k for each pool and
target is measured by simulation. A period of one slot needs z_t + v_t above its aim. A longer one
needs the mean of its levels above it, each under a concave line that follows the logistic curve.
Rosters that have failed leave *cuts*, as in Atlason, Epelman and Henderson (2004), and y stays near
y⁰. Late in a search the program is *cautious*, and gives up a server less readily than it adds one.
What no roster can reach costs a penalty, so that the program always has a solution.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse, special

from alp_gym.support import lp
from alp_gym.support.arrays import Floats, Ints
from planners.reporting.roster import Levels, Target
from planners.studies.staffing import erlang
from planners.studies.staffing.trials import Bench, Trial, logit

_KNOTS = np.array([-2.0, -0.6, 0.0, 0.6, 2.0])
"""The values of v at which the line bends."""
_LEAST_SLOPE = 0.5
"""A level that is near 0 or 1 shows no slope. That of a pool which serves the queue is about 2."""
_PENALTY = 30.0
"""A logit that falls short by 1 costs as much as so many of the dearest tour, times √n."""


class Cut(NamedTuple):
    """Rows that weigh y, and the least that each must come to."""

    weights: Any
    least: Floats


def _logits(levels: Levels) -> Floats:
    """z, kept finite as if half a job more had met the target, and half a job missed it."""
    good, came = levels.good.sum(axis=0), levels.came.sum(axis=0)
    half = 1 / (16 * len(levels.good))
    return logit((np.minimum(good, came) + half) / (came + 2 * half))


class Program:
    """The program for one network and its targets."""

    def __init__(self, bench: Bench) -> None:
        self._bench, self._cover = bench, bench.cover
        self._open = self._cover.open
        self._windows = [self._window(target) for target in bench.targets]
        self._slopes = np.zeros((len(bench.targets), len(self._open)))

    def _serving(self, target: Target) -> Floats:
        """For each pool, its speed at the target's queue, or its highest for any other target."""
        rostered = [bool(server.shifts) for server in self._cover.network.servers]
        speeds = erlang.speeds(self._cover)[rostered]
        return speeds[:, target.row] if 0 <= target.row < speeds.shape[1] else speeds.max(axis=1)

    def _window(self, target: Target) -> Any:
        """W. A job meets the work that came before it, and may be served until its time is up."""
        cover, speeds = self._cover, self._serving(target)
        after = min((target.within or 0.0) / cover.step, cover.slots / 2)
        before = min(after + 1 / (speeds.max() or math.inf) / cover.step, cover.slots / 2)
        offsets = np.arange(-math.ceil(before), math.ceil(after) + 1)
        overlaps = np.minimum(offsets + 1, 1 + after) - np.maximum(offsets, -before)
        rows, places = np.indices((cover.slots, len(offsets)))
        columns = (rows + offsets[places]) % cover.slots
        is_open = self._open[speeds > 0 if speeds.any() else speeds == 0].max(axis=0)
        weights = overlaps[places] * is_open[columns]
        weights /= np.maximum(weights.sum(axis=1, keepdims=True), 1e-300)
        shape = cover.slots, cover.slots
        return sparse.csr_array((weights.ravel(), (rows.ravel(), columns.ravel())), shape)

    def _effects(self, on_duty: Ints) -> list[Any]:
        """For each target, W over √n."""
        found = []
        for target, window in zip(self._bench.targets, self._windows, strict=True):
            staff = window @ on_duty[self._serving(target) > 0].sum(axis=0)
            found.append(sparse.diags_array(1 / np.sqrt(np.maximum(staff, 1))) @ window)
        return found

    def measure_slopes(self, trial: Trial) -> None:
        """Add some servers to one pool after another, on the trial's own jobs, and regress."""
        effects, total = self._effects(trial.on_duty), trial.on_duty.sum(axis=0)
        for k, is_open in enumerate(self._open):
            more = trial.on_duty.copy()
            more[k] += (added := is_open * np.maximum(np.sqrt(total) // 4, 1).astype(np.int64))
            levels = self._bench.levels(self._cover.staffed(more), trial.rule, trial.cycles)
            for g, (before, after) in enumerate(zip(trial.levels, levels, strict=True)):
                low, high, dose = _logits(before), _logits(after), effects[g] @ added
                middle = special.expit((low + high) / 2)
                weights = before.came.mean(axis=0) * middle * (1 - middle) * dose
                least = _LEAST_SLOPE * (self._serving(before.target)[k] > 0)
                self._slopes[g, k] = max(weights @ (high - low) / (weights @ dose or 1.0), least)

    def _gradients(self, trial: Trial) -> list[Any]:
        """For each target `(slots, pools × slots)`: the derivatives of v by y."""
        pairs = zip(self._slopes, self._effects(trial.on_duty), strict=True)
        return [sparse.kron(slopes[None], effect, "csr") for slopes, effect in pairs]

    def cut(self, trial: Trial, aims: Sequence[Floats]) -> Cut:
        """Each period that missed its aim needs at least half of what should bring it there."""
        rows, least = [], []
        for levels, aim, gradient in zip(trial.levels, aims, self._gradients(trial), strict=True):
            reached = np.clip(levels.judged[0], 0.01, 0.9999)
            missed = np.flatnonzero(levels.judged[0] < aim)
            by_slot = special.expit(_logits(levels))
            spreads = sparse.diags_array(by_slot * (1 - by_slot))
            rows.append((_shares(levels) @ spreads @ gradient)[missed])
            least.append((reached * (1 - reached) * (logit(aim) - logit(reached)))[missed] / 2)
        weights, lacking = sparse.vstack(rows, "csr"), np.concatenate(least)
        sizes = np.maximum(abs(weights).sum(axis=1), 1e-9)
        weights = sparse.diags_array(1 / sizes) @ weights
        return Cut(weights, weights @ trial.on_duty.ravel() + np.clip(lacking / sizes, 0.01, 1.0))

    def propose(
        self,
        trial: Trial,
        aims: Sequence[Floats],
        reach: tuple[float, float],
        cuts: Sequence[Cut] = (),
        gap: float | None = 2e-3,
        caution: float = 1.0,
    ) -> tuple[Floats, float]:
        """The people on each tour, and their wages with the penalties.

        Args:
            trial, aims: The last trial, and for each target the level to aim at in each period.
            reach: How far y may fall and rise, in units of √n.
            cuts: Those of the trials that have failed.
            gap: The share by which the wages may exceed the least. With None, people may come in
                fractions.
            caution: A server fewer is taken to do so many times the harm that one more does good.
        """
        cover, now = self._cover, trial.on_duty.ravel()
        root = np.tile(np.sqrt(np.maximum(trial.on_duty.sum(axis=0), 1)), len(self._open))
        dearest = cover.costs.max() or 1.0
        built = lp.Blocks()
        x = built.unknowns(cover.costs + 1e-4 * dearest, whole=gap is not None)
        rise = built.unknowns(0.0 * now, 0, np.ceil(reach[1] * root))
        fall = built.unknowns(0.0 * now, 0, np.minimum(np.ceil(reach[0] * root), now))
        # What shrinkage rounds off is taken to stay as it is.
        there, same = np.where(now > 0, cover.works @ trial.people, 0), sparse.eye_array(len(now))
        built.at_most({rise: same, fall: -same, x: -cover.works}, -there)

        def changed(rows: Any) -> dict[int, Any]:
            return {rise: rows / math.sqrt(caution), fall: -rows * math.sqrt(caution)}

        built.at_most({x: cover.limits[0]}, cover.limits[1])

        def at_least(terms: dict[int, Any], least: Floats, unit: Floats | float = 1.0) -> None:
            short = built.unknowns(np.full(len(least), _PENALTY * dearest * root.mean()) * unit)
            terms = terms | {short: sparse.eye_array(len(least))}
            built.at_most({block: -rows for block, rows in terms.items()}, -least)

        each = sparse.eye_array(cover.slots, format="csr")
        for levels, aim, gradient in zip(trial.levels, aims, self._gradients(trial), strict=True):
            reached, logits = levels.judged[0], _logits(levels)
            counted = np.flatnonzero(np.isfinite(reached) & (aim > 0))
            if levels.target.slots == 1:
                at_least(changed(gradient[counted]), logit(aim[counted]) - logits[counted])
                continue
            rises = _concave(logits + _KNOTS[:, None]) - _concave(logits)
            v = built.unknowns(np.zeros(cover.slots), -np.inf)
            u = built.unknowns(np.zeros(cover.slots), -np.inf, rises[-1])
            built.at_most({v: each, **changed(-gradient)}, np.zeros(cover.slots))
            for j, slopes in enumerate(np.diff(rises, axis=0) / np.diff(_KNOTS)[:, None]):
                built.at_most(
                    {u: each, v: sparse.diags_array(-slopes)}, rises[j] - slopes * _KNOTS[j]
                )
            unit = levels.target.slots / (aim * (1 - aim))[counted]
            at_least({u: _shares(levels)[counted]}, (aim - reached)[counted], unit)
        for weights, least in cuts:
            at_least({rise: weights, fall: -weights}, least - weights @ now, 1 / root.mean())
        found, value = built.solve(gap or 0.0)
        return found[x], value


def _concave(logits: Floats) -> Floats:
    """The logistic curve, and below its middle the tangent there."""
    return np.where(logits > 0, special.expit(logits), 0.5 + logits / 4)


def _shares(levels: Levels) -> Any:
    """`(periods, slots)`: each slot's share of the jobs of its period."""
    came = levels.came.mean(axis=0).reshape(-1, levels.target.slots)
    return sparse.csr_array(
        sparse.block_diag((came / np.maximum(came.sum(axis=1), 1e-300)[:, None])[:, None])
    )
