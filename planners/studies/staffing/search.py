"""The search for a roster under one rule: propose, simulate, and at last confirm on fresh runs.

A roster passes if the lower end of each level's 95% interval, on runs that the search has not used,
is at or above its target. One that misses some target therefore passes such a check with a chance
of at most 2.5%, however many periods there are (Berger 1982). The search aims a margin above the
targets, so that most of its rosters do pass.
"""

import itertools
import logging
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from alp_gym.networks.rules import Clauses
from alp_gym.networks.shifts import money
from alp_gym.support.arrays import Floats
from planners.studies.staffing.program import Cut, Program
from planners.studies.staffing.trials import Bench, Trial

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Stage:
    """Up to so many trials, each with this share of the last check's cycles. The program's reach
    begins at `reach`, and shrinks as the trials go on, while its `caution` grows. It is solved to
    within the `gap`."""

    trials: int
    share: float
    reach: float
    gap: float
    caution: float


ROUGH = Stage(5, 1 / 32, 1.0, 0.03, 1.0)
CLOSE = Stage(5, 1 / 6, 0.4, 0.004, 1.2)
FINE = Stage(3, 1, 0.2, 0.002, 2.0)
_SHRINKING, _LEAST_REACH, _MORE_CAUTION = 0.8, 0.1, 1.25
_SETTLED = 0.01
"""The rough stage ends when the wages move by less than this share."""
_FEWEST_CYCLES, _CHECKS = 16, 4
_OUT_OF_REACH = 0.1
"""Where even ample staff miss an aim, it becomes their level, less this share of what they miss."""


class Search:
    """The searches on one bench.

    Args:
        bench, cycles: The bench, and the cycles of a last check.
        ample: A roster with more people than any target should need, as far as the shifts allow.

    Attributes:
        best: The cheapest trial so far that met its aims, or else the last, in case of Ctrl-C.
    """

    def __init__(self, bench: Bench, cycles: int, ample: Floats) -> None:
        self.bench, self.cycles, self.program = bench, cycles, Program(bench)
        self.best: Trial | None = None
        self._ample, self._has_met = ample, False
        self._ceilings: dict[Clauses, list[Floats]] = {}
        self._fresh = itertools.count(1)

    def trial(self, people: Floats, rule: Clauses, stage: Stage = ROUGH) -> Trial:
        """A trial on the search's own jobs."""
        return self.bench.roster(people, rule, max(int(stage.share * self.cycles), _FEWEST_CYCLES))

    def aims(self, trial: Trial, ceilings: Sequence[Floats] | None = None) -> list[Floats]:
        """For each target and period, the level at which a last check is likely to pass.

        Its margin is the check's half-width, and more for the noise of both the trial and the
        check.
        """
        periods = sum(int(np.isfinite(one.judged[0]).sum()) for one in trial.levels)
        widths = 1 + math.sqrt(2) * special.ndtri(1 - 0.5 / max(periods, 2)) / 1.96
        found = []
        for g, levels in enumerate(trial.levels):
            share, (reached, half_widths) = levels.target.share, levels.judged
            # The spread at the target is about that which the trial shows, for a binomial share.
            spreads = (
                share * (1 - share) / np.clip(reached * (1 - reached), share * (1 - share) / 4, 1)
            )
            errors = np.nan_to_num(half_widths * np.sqrt(spreads * trial.cycles / self.cycles))
            aim = share + np.minimum(widths * errors, (1 - share) / 2)
            if ceilings is not None:
                highest = np.nan_to_num(ceilings[g] - _OUT_OF_REACH * (1 - ceilings[g]), nan=1.0)
                aim = np.where(ceilings[g] < aim, np.maximum(highest, 0), aim)
            found.append(np.minimum(aim, 1 - 1e-6))
        return found

    def ceilings(self, rule: Clauses) -> list[Floats]:
        """The levels that ample staff reach under a rule."""
        if rule not in self._ceilings:
            self._ceilings[rule] = [one.judged[0] for one in self.trial(self._ample, rule).levels]
        return self._ceilings[rule]

    def improve(self, people: Floats, rule: Clauses, stage: Stage) -> Trial:
        """The cheapest trial of a stage that meets its aims, or else the last."""
        cuts: list[Cut] = []
        tried: list[Trial] = []
        best, ceilings = None, self.ceilings(rule)
        for number in range(stage.trials):
            tried.append(trial := self.trial(people, rule, stage))
            aims = self.aims(trial, ceilings)
            if stage is ROUGH or not number:
                self.program.measure_slopes(trial if stage is ROUGH else self.trial(people, rule))
            missed = sum(
                (one.judged[0] < aim).sum() for one, aim in zip(trial.levels, aims, strict=True)
            )
            logger.info(
                "Wages of %s: %d levels short of their aim in %s cycles",
                *(money(trial.cost), missed, f"{trial.cycles:,}"),
            )
            if stage is FINE and trial.passes:  # it is as long as a check, and so as telling
                missed = 0
            if missed:
                cuts.append(self.program.cut(trial, aims))
            elif best is None or trial.cost < best.cost:
                best = trial
            self._keep(trial, not missed)
            reach = max(stage.reach * _SHRINKING**number, _LEAST_REACH)
            caution = stage.caution * _MORE_CAUTION**number if missed else 1.0
            people, _ = self.program.propose(trial, aims, (reach, reach), cuts, stage.gap, caution)
            wages = self.bench.cover.costs @ people + self.bench.cover.other_wages
            if (best and wages >= best.cost) or any((people == one.people).all() for one in tried):
                break
            if stage is ROUGH and number and abs(wages - trial.cost) < _SETTLED * wages:
                break
        return best or tried[-1]

    def _keep(self, trial: Trial, meets: bool) -> None:
        if (
            self.best is None
            or not self._has_met
            or (meets and (trial.cycles, -trial.cost) > (self.best.cycles, -self.best.cost))
        ):
            self.best, self._has_met = trial, meets

    def confirm(self, trial: Trial) -> Trial:
        """A last check on fresh runs. Where it fails, people are added, and it is made afresh."""
        people, rule = trial.people, trial.rule
        for _ in range(_CHECKS):
            logger.info("Checking the roster on %s fresh cycles", f"{self.cycles:,}")
            trial = self.bench.roster(people, rule, self.cycles, next(self._fresh))
            aims = self.aims(trial, self.ceilings(rule))
            aims = [
                aim * one.short(surely=True) for aim, one in zip(aims, trial.levels, strict=True)
            ]
            cuts = [self.program.cut(trial, [np.maximum(aim, 1e-9) for aim in aims])]
            people = (
                people
                if trial.passes
                else self.program.propose(trial, aims, (0, 1), cuts, caution=2.0)[0]
            )
            if (people == trial.people).all():
                break
        return trial
