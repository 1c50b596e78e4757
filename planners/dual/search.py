"""One line of rounds from one start: it keeps the best, and takes back a bad step."""

from collections.abc import Sequence

from alp_gym.policies.base import Policy
from planners.dual.learner import Learner, Position, Score

_SETBACK = 0.25
"""A round this much worse than the best is taken back, and the step is halved."""
_GRACE = 5
"""Rounds in which exploration may cost more than that."""


class Search:
    """A learner, and all that it has found."""

    def __init__(self, name: str, start: Policy, learner: Learner) -> None:
        self.name, self.start, self.learner = name, start, learner
        self.number, self.size = 0, 1.0
        self.position: Position = {}
        self.best: Position = {}
        self.best_score: Score | None = None

    def step(self) -> tuple[Score, float]:
        """Take a round. Returns the score and the flow imbalance of the policy that it sampled."""
        position = self.position or self.learner.begin()
        score, imbalance, improved = self.learner.step(position, self.number, self.size)
        best = self.best_score
        if best is None or score.cautious < best.cautious:
            self.best, self.best_score = position, score
        elif self.number >= _GRACE and _is_setback(score, best):
            improved, self.size = self.best, self.size / 2
        self.position, self.number = improved, self.number + 1
        return score, imbalance

    def best_so_far(self) -> tuple[Policy, Score | None]:
        """The policy of the best round, or the start while that is still the first round."""
        if self.best and self.learner.finalists(self.best):
            return self.learner.policy(self.best), self.best_score
        return self.start, None

    def choose(self, starts: Sequence[Policy]) -> tuple[Policy, Score, Score]:
        """The policy that validates best, its score, and the score of the first of the starts."""
        finalists, position = list(starts), self.position or self.learner.begin()
        if self.best:
            finalists += self.learner.finalists(self.best) or self.learner.finalists(position)
        scores = self.learner.validate(finalists, position, self.number)
        winner = min(range(len(scores)), key=lambda i: scores[i].average_loss)
        return finalists[winner], scores[winner], scores[0]


def _is_setback(score: Score, best: Score) -> bool:
    return score.average_loss - score.half_width > best.cautious + _SETBACK * abs(best.cautious)
