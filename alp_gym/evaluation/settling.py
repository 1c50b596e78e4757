"""Which of the figures that a simulation reports have settled.

The total loss can settle long before a small, slow queue does, so each figure is judged by itself.
Each is a ratio of two sums over independent batches of runs, and can fail in three ways.

- The runs are *too short* for it, if their warm-up is shorter than the model says that the queues
  behind it take to forget their start. Such runs may show no sign of that themselves.
- It *drifts*, if the last stretch of the runs differs from the first after the warm-up by more than
  chance explains.
- It is *rough*, if its interval is wide or few jobs came. The mean of a queue over a run of the
  length T has a relative variance of the order τ / T, and a bias of the same order, where τ is the
  queue's relaxation time. More runs narrow the interval and leave the bias. So in the long run the
  interval that is judged is the one that a single run in each batch would give.
"""

from typing import NamedTuple

import numpy as np

from alp_gym.evaluation.results import half_width, waits_name
from alp_gym.evaluation.waits import WaitTally
from alp_gym.events import tokens as tk
from alp_gym.models.base import BaseModel
from alp_gym.models.measures import LOSS, STATE
from alp_gym.models.offers import Offer
from alp_gym.networks.description import pools
from alp_gym.networks.model import require_network
from alp_gym.networks.parts import Server
from alp_gym.support.arrays import Floats

_WIDEST = 0.1
"""A figure is rough if its half-width is above this share of its size."""
_SMALL = 0.1
"""A length or a share below this, or a wait below this share of a job's stay, is judged as if it
were so large. A rare event would otherwise keep every simulation going to its end."""
_SPREADS = 20
"""A coordinate of another model has no known size. It gets so many times the spread of its means,
which keeps it from ever being rough."""
_FEWEST_JOBS = 100
"""The figures of a queue to which fewer jobs would come in all the runs are rough."""
_LOSS_DRIFT, _OTHER_DRIFT = (1.5, 1e-3), (2.2, 1e-2)
"""A figure drifts if it changes by more than so many half-widths of the change, plus this share of
its size. The other figures are many, so each must pass a wider margin not to do so by chance."""


class Figure(NamedTuple):
    """The ratio of two sums. Several figures may share a name, and then settle together.

    Attributes:
        name: What it is called in `Evaluation.unsettled`.
        tops, bottoms: The sums of each batch.
        least_size: The size against which its errors are measured, if it is itself smaller.
        memory: The steps for which it remembers the start, roughly.
        flow: The jobs that come to its queue in a step, or infinity if it is no queue's.
    """

    name: str
    tops: Floats
    bottoms: Floats
    least_size: float
    memory: float
    flow: float = np.inf

    @property
    def value(self) -> float:
        """The ratio, or 0 if nothing was counted."""
        return float(self.tops.sum() / self.bottoms.sum()) if self.bottoms.any() else 0.0

    @property
    def size(self) -> float:
        """That against which its errors are measured."""
        return max(abs(self.value), self.least_size)

    @property
    def errors(self) -> Floats:
        """Each batch's part in the error of the ratio."""
        return np.asarray((self.tops - self.value * self.bottoms) / (self.bottoms.mean() or 1.0))

    def drifts_since(self, early: "Figure") -> bool:
        """Whether it differs from the same figure in an earlier stretch of the same runs."""
        widths, share = _LOSS_DRIFT if self.name == LOSS else _OTHER_DRIFT
        margin = widths * half_width(self.errors - early.errors) + share * self.size
        counted = self.bottoms.any() and early.bottoms.any()
        return bool(counted and abs(self.value - early.value) > margin)

    def is_rough(self, steps: float, precision: float, runs: float = 1) -> bool:
        """Whether it is rough, where the loss is to have this precision.

        There were so many `steps` in all, and in each batch so many `runs` that began unsettled.
        """
        wide = half_width(self.errors) * runs**0.5 > max(_WIDEST, precision) * self.size
        return wide or 0 < self.flow * steps < _FEWEST_JOBS


def figures_of(
    model: BaseModel, batches: Floats, tally: WaitTally | None, steps: float
) -> list[Figure]:
    """The figures that an evaluation reports, from a stretch of the runs.

    Args:
        model: The model.
        batches, tally: Each batch's averages of the measures, and its waits if they are measured.
        steps: The steps of a batch in that stretch.
    """
    measures, ones = model.measures, np.ones(len(batches))
    found = [Figure(LOSS, measures.loss(batches), ones, 0.0, model.memory_steps)]
    states = zip(measures.labels(STATE), measures.pick(STATE, batches).T, strict=True)
    if Offer.NETWORK not in model.offers:
        return found + [
            Figure(f"mean of coordinate {name}", means, ones, 1 + _SPREADS * means.std(), 0)
            for name, means in states
        ]

    model = require_network(model, "a queue's figure")
    rate, memories = model.step_rate, model.memories * model.step_rate
    flows = model.load.throughput / rate
    for (name, means), memory, flow in zip(states, memories, flows, strict=True):
        found.append(Figure(f"length of {name}", means, ones, _SMALL, memory, flow))
    busy = zip(pools(model.network), measures.pick("utilisation", batches).T, strict=True)
    for server, shares in busy:
        queues = server.serves if isinstance(server, Server) else server.held_in
        memory = max(memories[model.names.index(queue)] for queue in queues)
        found.append(Figure(f"utilisation of {server.name}", shares, ones, _SMALL, memory))
    for share in ("drop_share", "abandon_share"):
        if share in measures:
            shares = measures.pick(share, batches)
            found.append(Figure(share.replace("_", " "), shares, ones, _SMALL, model.memory_steps))
    if tally is None:
        return found

    of_streams = np.append(model.offered_by_row[len(flows) :], model.layout.inflow) / rate
    whole = np.ones(len(of_streams))
    rows = zip(
        [*measures.labels("ended"), None],
        tally.waits.transpose(1, 2, 0),
        np.append(model.stays, whole * (model.stays @ flows) / (flows.max() or 1.0)),
        np.append(memories, whole * memories.max()),
        np.append(flows, of_streams),
        strict=True,
    )
    for queue, counts, stay, memory, flow in rows:
        ended = tk.judged(counts.T)
        mean = counts[tk.WAIT], counts[tk.BEGUN] + counts[tk.LEFT], _SMALL * stay
        late = ended - counts[tk.ON_TIME], ended, _SMALL
        throughput = counts[tk.FINISHED], steps * ones, _SMALL * flow
        for tops, bottoms, least_size in (mean, late, throughput):
            found.append(Figure(waits_name(queue), tops, bottoms, least_size, memory, flow))
    return found
