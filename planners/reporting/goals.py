"""What a policy is asked to meet beside a low loss, and which of some policies does best at it."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

from alp_gym.evaluation.comparison import Comparison, best_of
from alp_gym.evaluation.results import Evaluation, all_waits
from alp_gym.models.measures import due_name
from alp_gym.networks.description import Network, due_streams
from planners.common.constraints import SLACK

CAPPED = {"max_drop": "drop_share", "max_abandon": "abandon_share"}
"""The figure that each cap bounds."""


@dataclass(frozen=True)
class Goals:
    """Service levels and caps. An estimate meets them with the slack that a fit is given too.

    Attributes:
        levels: By queue, the least share of its jobs whose service must begin within the target.
            None stands for the wait from end to end, and a stream's `due_name` for leaving in time.
        caps: Those of `max_drop` and `max_abandon` that are set.
        baseline: The name of the rule that is in use today, if the network has `rules`.
    """

    levels: Mapping[str | None, float] = field(default_factory=dict)
    caps: Mapping[str, Any] = field(default_factory=dict)
    baseline: str | None = None

    def in_time(self, result: Evaluation, surely: bool = False) -> bool:
        """Whether the estimates reach the levels; with `surely`, their intervals' lower ends."""
        return not self.missed(result, surely)

    def missed(self, result: Evaluation, surely: bool = False) -> list[str | None]:
        """The levels of which that is not so."""
        reached = {
            queue: (waits.service_level or 0.0) - surely * (waits.service_level_half_width or 0.0)
            for queue, waits in all_waits(result)
        }
        least = {queue: share - SLACK * (1 - share) for queue, share in self.levels.items()}
        return [queue for queue in least if not reached.get(queue, -1.0) >= least[queue]]

    def within_caps(self, result: Evaluation) -> bool:
        """Whether the shares of lost jobs keep to the caps."""
        return all(getattr(result, CAPPED[k]) <= cap * (1 + SLACK) for k, cap in self.caps.items())

    def met_by(self, result: Evaluation, surely: bool = False) -> bool:
        """Whether both hold."""
        return self.in_time(result, surely) and self.within_caps(result)

    def best(self, results: Comparison, names: Iterable[str]) -> str:
        """The best of these policies that meets the service levels or, if none does, the best."""
        names = list(names)
        return best_of(results, [name for name in names if self.in_time(results[name])] or names)

    def reference(self, results: Comparison, rules: Iterable[str]) -> str:
        """The rule against which a gain is stated: the baseline if it has averages, or the best."""
        if self.baseline and results[self.baseline].stable:
            return self.baseline
        return self.best(results, rules)

    def rival(self, results: Comparison, names: Iterable[str]) -> str | None:
        """The best of those that meet all the goals, if any do."""
        rivals = [name for name in names if self.met_by(results[name])]
        return best_of(results, rivals) if rivals else None


def targets_of(network: Network) -> list[str | None]:
    """The queues with a `target_wait`, the due dates, and None for a target from end to end."""
    targets = [*((q.name, q.target_wait) for q in network.queues), (None, network.target_wait)]
    targets += [(due_name(stream.name), stream.due) for stream in due_streams(network)]
    return [name for name, target in targets if target is not None]
