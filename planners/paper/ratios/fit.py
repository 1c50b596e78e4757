"""The rounds of the program in ratios.

    π ← a rule, softened
    for each round:
        μ₀, Φ, g ← a simulation of π
        θ ← the paper's algorithm on the program of μ₀ + Φθ
        π ← the logits that are nearest to the policy of [μ₀ + Φθ]₊, unless they are clearly worse

Different rules lead to different local optima. So each start gets a few rounds, and each later
round goes to the start with the best *outlook*: the loss that it would reach by keeping its recent
pace.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from alp_gym.models.base import BaseModel
from alp_gym.policies.base import Policy
from alp_gym.support.arrays import Floats
from alp_gym.support.parallel import parallel_map
from planners.common.constraints import EXCESS_CHARGE
from planners.common.starts import promising_rules
from planners.paper.fit import STEPS, Candidate, PaperFit
from planners.paper.ratios.constants import RATIOS
from planners.paper.ratios.policy import ratio_policy
from planners.paper.ratios.program import RatioProgram
from planners.paper.ratios.starts import first_scores
from planners.paper.ratios.surveys import Survey, Surveyor
from planners.paper.settings import Settings


@dataclass(eq=False)
class Course:
    """Where the rounds from one start stand.

    Attributes:
        name, survey: The start's name, and the present base.
        caution: What the region of θ is divided by, after setbacks.
        promises: For each round, the share of the loss that its program promised, times that.
        gains: What each round gained, or 0 if it was taken back.
        has_choices: False if no decision has an alternative.
        answers: The policies of the latest rounds that were kept.
    """

    name: str
    survey: Survey
    caution: float = 1.0
    promises: list[float] = field(default_factory=list)
    gains: list[float] = field(default_factory=list)
    has_choices: bool = True
    answers: list[Candidate] = field(default_factory=list)

    @property
    def reach(self) -> float:
        """The root mean square of r − 1 at the edge of the next program's region."""
        return RATIOS.first_reach / (1 + len(self.promises) / RATIOS.halving_rounds) / self.caution

    @property
    def stalled(self) -> bool:
        """Whether the last programs have promised next to nothing."""
        last = self.promises[-RATIOS.quiet_rounds :]
        return len(last) == RATIOS.quiet_rounds and max(map(abs, last)) < RATIOS.least_promise


class RatioFit(PaperFit):
    """A fit with the default features."""

    program: RatioProgram

    def __init__(self, settings: Settings, model: BaseModel) -> None:
        super().__init__(settings, model)
        self._surveyor = Surveyor(model, self.limits, settings.discount, self.streams)
        self._answers: list[tuple[Candidate, Survey]] = []

    def programs(self) -> Iterator[None]:
        """See `PaperFit`."""
        starts = (
            {"given": self.base}
            if self.base
            else promising_rules(self.ranked, self.validator, self.limits)
        )
        courses = [self._course(name, start) for name, start in starts.items()]
        while course := self._next_course(courses):
            yield from self._round(course)
        leader = min(courses, key=self._level)
        self._choose(leader.answers or [self.best or self._base(leader)])

    def _next_course(self, courses: list[Course]) -> Course | None:
        """The start that gets the next round, if any does."""
        given = self.settings.rounds
        going = [one for one in courses if one.has_choices and (given or not one.stalled)]
        if turn := [one for one in going if len(one.gains) < (given or RATIOS.window)]:
            return turn[0]
        left = 0 if given else RATIOS.rounds - len(self.rounds)

        def outlook(course: Course) -> float:
            pace = sum(course.gains[-RATIOS.window :]) / RATIOS.window * (course in going)
            return self._level(course) - max(pace, 0.0) * min(left, RATIOS.outlook)

        best = min(courses, key=outlook)
        return best if left > 0 and best in going else None

    def _level(self, course: Course) -> float:
        """Its loss, with less noise than one survey has."""
        return self._charged(*course.answers[-3:] or [self._base(course)])

    def _course(self, name: str, start: Policy) -> Course:
        sample = self._surveyor.warm_up(start)
        scores = first_scores(self._surveyor, start, sample.states, self.streams("imitation"))
        sample = self._surveyor.warm_up(ratio_policy(self.model, scores), sample.runs)
        return Course(name, self._surveyor(scores, sample, 0))

    def _base(self, course: Course) -> Candidate:
        policy, survey = ratio_policy(self.model, course.survey.scores), course.survey
        return Candidate(policy, survey.result, survey.result.costs, 0 * self.limits.bounds)

    def _round(self, course: Course) -> Iterator[None]:
        rng, self._present, self._answers = self.streams("flow", len(self.rounds)), course, []
        program = RatioProgram(self._surveyor, course.survey, course.reach, rng)
        course.has_choices = program.size > 0
        if course.has_choices:
            self.begin(program, start=course.name)
            yield
            self._advance(course)

    def consider(self, theta: Floats, prices: Floats) -> object:
        """See `PaperFit`. The figures are those of the nearest logits."""
        course, scores = self._present, self.program.nearest_scores(theta)
        survey = self._surveyor(scores, course.survey.sample, len(course.promises) + 1)
        answer = Candidate(
            self.program.policy(theta, None), survey.result, survey.result.costs, prices
        )
        self._answers.append((answer, survey))
        self.best = min(self.best or answer, answer, key=self._charged)
        return survey.result

    def _charged(self, *answers: Candidate) -> float:
        """The mean of their losses, with a charge for passing the bounds."""
        losses = np.array([one.result.average_loss for one in answers])
        excesses = [self.limits.excess(one.values) for one in answers]
        return float(np.mean(losses + EXCESS_CHARGE * np.abs(np.nan_to_num(losses)) * excesses))

    def _advance(self, course: Course) -> None:
        """Take the round's best answer as the next base. After a setback, survey the old again."""
        best = int(np.argmin([self._charged(answer) for answer, _ in self._answers]))
        (answer, survey), old = self._answers[best], course.survey
        number, base = len(course.promises) + 1, self._base(course)
        promised = old.result.average_loss - self.program.loss(self.iterates[best])
        gained, half_width = self._surveyor.gain(old, survey, number)
        scale = abs(old.result.average_loss) or 1.0
        if self.limits:  # the loss must be free to rise, and the costs are less sure
            kept = self._charged(answer) <= self._charged(base) + half_width + 0.1 * scale
        else:
            kept = gained + half_width >= -RATIOS.setback * scale
        kept &= not survey.result.deadlocked
        course.gains.append(gained * kept)
        course.promises.append(course.caution * promised / scale)
        self.rounds[-1] |= {
            "promised": promised,
            "gained": gained,
            "half_width": half_width,
            "kept": kept,
        }
        if kept:
            course.survey, course.caution = survey, max(course.caution / RATIOS.recovery, 1.0)
            course.answers = [*course.answers[-RATIOS.finalists :], answer]
        else:
            course.survey = self._surveyor(old.scores, old.sample, number)
            course.caution *= 2

    def _choose(self, answers: list[Candidate]) -> None:
        """Without validation the last answer stands. Otherwise it meets the best rule and the best
        round on fresh runs, and under constraints the rounds before it too."""
        if not self.chooses:
            self.best = self.judge(answers[-1].policy, answers[-1].prices)
            return
        is_compiled = answers[-1].policy.score_rule is not None and not self.settings.discount
        steps = STEPS * int(np.clip(len(self.rounds) // 8, 1, 8 if is_compiled else 1))
        finalists = [*answers[0 if self.limits else -1 :], self.best or answers[-1]]
        jobs = [
            (self.best_rule, None),
            *{one.policy: one.prices for one in finalists[::-1]}.items(),
        ]
        each = parallel_map if is_compiled and self.limits.weights is not None else map
        self.first, *judged = each(lambda job: self.judge(job[0], job[1], steps), jobs)
        self.best = self.better(self.first, *judged)
