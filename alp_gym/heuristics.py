"""The scheduling rules that people use, as policies. None idles while it has a job to serve."""

from typing import Any

import numpy as np

from alp_gym.envs.unwrap import as_network_model
from alp_gym.networks.layout import routing_matrix
from alp_gym.networks.model import NetworkModel
from alp_gym.networks.scoring import linear_scores
from alp_gym.policies.domain import Domain
from alp_gym.policies.score import ScorePolicy
from alp_gym.support.arrays import Floats

__all__ = ["LBFS", "Longer"]


class _Rule(ScorePolicy):
    def __init__(self, env: Any) -> None:
        model = as_network_model(env, type(self).__name__)
        queue = model.layout.activities["queue"]
        slopes = self._slopes(model)
        super().__init__(Domain.of(model), linear_scores(self._base(model), slopes[queue]))

    def _base(self, model: NetworkModel) -> Floats:
        """Each activity's score when all is empty."""
        return np.zeros(len(model.layout.activities))

    def _slopes(self, model: NetworkModel) -> Floats:
        """What a job in each queue (column) adds to the score of serving each queue (row)."""
        return np.zeros((len(model.bounds),) * 2)


def _ranks(*keys: Floats) -> Floats:
    """1 for the lowest, 2 for the next, and so on. Later keys break the ties of earlier ones."""
    return np.lexsort(keys[::-1]).argsort() + 1.0


class LBFS(_Rule):
    """Last buffer first served: the queue whose jobs have the fewest services ahead of them.

    Of two that are equally far from leaving, the later one in the network's list comes first.
    """

    def _base(self, model: NetworkModel) -> Floats:
        n = len(model.bounds)
        ahead = np.linalg.solve(np.eye(n) - routing_matrix(model.layout), np.ones(n))
        return _ranks(-ahead.round(9), np.arange(n))[model.layout.activities["queue"]]


class Longer(_Rule):
    """Each server takes its longest queue, and breaks a tie with a fair coin."""

    def _slopes(self, model: NetworkModel) -> Floats:
        return np.eye(len(model.bounds))


def standard_rules(env: Any) -> dict[str, ScorePolicy]:
    """The rules that need no settings, by name."""
    return {"LBFS": LBFS(env), "LONGER": Longer(env)}
