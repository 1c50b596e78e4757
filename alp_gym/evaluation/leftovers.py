"""The jobs that are still in a network when a horizon ends.

A wait that is not over counts in the mean and the percentiles with its length so far, which makes
them lower bounds. Whether such a job meets its target is not yet known. To leave it out would raise
the service level, since the jobs that came with it and were served at once do count. So a copy of
the runs goes on, under the same policy and with further arrivals, until that is known.
"""

from typing import Any, NamedTuple

import numpy as np

from alp_gym.events import tokens as tk
from alp_gym.events.table import NONE
from alp_gym.events.tokens import Jobs
from alp_gym.networks.model import NetworkModel
from alp_gym.simulate.chains import Chains, Simulator
from alp_gym.support.arrays import Bools, Floats, Ints

_LONGEST_AFTERMATH = 4
"""The runs go on for at most so many times the horizon. A job whose fate is still open then is left
out of the service level."""
_STAYS = 3
"""For a target from end to end, they allow for so many mean stays at every queue."""


class _Waits(NamedTuple):
    """The waits that the kernel has yet to note: at a queue, towards a due date, and end to end.

    Attributes:
        runs, rows: The place of each in the tallies.
        lengths, least: Its length so far, and the least that this may be but for rounding.
        over: Whether it can grow no more.
    """

    runs: Ints
    rows: Ints
    lengths: Floats
    least: Floats
    over: Bools

    @classmethod
    def of(cls, model: NetworkModel, jobs: Jobs) -> "_Waits":
        """Those that began before the runs' tallies closed."""
        lines, whole = model.timed[1].lines, jobs.waits.shape[1] - 1
        in_use = np.arange(jobs.tokens.shape[1]) < jobs.heads["used"][:, None]
        is_job = (jobs.tokens["queue"] != NONE) | (jobs.tokens["parts"] > 0)
        runs, places = np.nonzero(in_use & is_job)
        tokens, heads = jobs.tokens[runs, places], jobs.heads[runs]
        queue, begun = tokens["queue"], tokens["begun"]
        waiting = np.where(begun, 0.0, heads["now"] - tokens["entered"])
        here = (~begun | lines["may_lose_begun"][queue]) & (tokens["entered"] < heads["closes"])
        in_time = (tokens["arrived"] < heads["closes"]) & (tokens["parent"] == NONE)
        stream, queued = tokens["stream"], queue != NONE  # a job that has split is in no queue
        kept = np.concatenate(
            [here & queued, in_time & (stream != NONE), in_time & ~tokens["lost"]]
        )

        rows = np.concatenate(
            [queue, len(model.network.queues) + stream, np.full(len(queue), whole)]
        )
        at_queue, stay = np.where(begun, tokens["wait"], waiting), heads["now"] - tokens["arrived"]
        lengths = np.concatenate([at_queue, stay, tokens["waited"] + waiting])[kept]
        runs = np.tile(runs, 3)[kept]
        least = lengths - tk.SAME_TIME * jobs.heads["now"][runs]
        waits_no_more = begun & queued & lines["last_wait"][queue]
        over = np.concatenate([begun, np.zeros_like(begun), waits_no_more])
        return cls(runs, rows[kept], lengths, least, over[kept])

    def add_to(self, tallies: Floats, columns: dict[int, Any]) -> None:
        """Add a value for each wait to each of some columns."""
        for column, values in columns.items():
            np.add.at(tallies[..., column], (self.runs, self.rows), values.astype(float))


def count_those_left(
    model: NetworkModel, simulator: Simulator, runs: Chains, horizon: float
) -> Floats:
    """Add the jobs that are left at the end of a horizon to the runs' tallies. Returns the rise."""
    jobs = runs.jobs
    assert jobs is not None
    rise, left = _fates(model, simulator, runs, horizon), _Waits.of(model, jobs)
    left.add_to(rise, {tk.BEGUN: left.over, tk.LEFT: ~left.over, tk.WAIT: left.lengths})
    jobs.waits[:] += rise

    bins = np.minimum(np.searchsorted(tk.bin_edges(model.timed[1].scale), left.least), tk.BINS - 1)
    cells: Any = left.runs, left.rows, bins
    np.add.at(jobs.bins, cells, 1)
    np.minimum.at(jobs.extremes[..., 0], cells[1:], left.lengths)
    np.maximum.at(jobs.extremes[..., 1], cells[1:], left.lengths)
    return rise


def _fates(model: NetworkModel, simulator: Simulator, runs: Chains, horizon: float) -> Floats:
    """Tallies of the jobs that are left: those that will be on time, and those that stay open."""
    assert model.targets is not None and runs.jobs is not None
    before, fates = runs.jobs.waits, np.zeros_like(runs.jobs.waits)
    needed = np.append(model.targets[:-1], model.targets[-1] + _STAYS * model.stays.sum())
    if time := min(needed[np.isfinite(needed)].max(initial=0.0), _LONGEST_AFTERMATH * horizon):
        runs = runs.split(1)[0]
        assert runs.jobs is not None
        runs.jobs.heads["closes"] = runs.jobs.heads["now"]
        simulator.run(runs, time * model.step_rate)
    assert runs.jobs is not None
    fates[..., tk.ON_TIME] = (runs.jobs.waits - before)[..., tk.ON_TIME]
    still = _Waits.of(model, runs.jobs)
    in_time = still.least <= model.targets[still.rows]
    still.add_to(fates, {tk.ON_TIME: in_time & still.over, tk.OPEN: in_time & ~still.over})
    return fates
