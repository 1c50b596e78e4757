"""Busy servers, queue lengths and waits by the hour, over a cycle of the schedules or a horizon.

Independent runs go through the *window* of time piece by piece. A piece's figure is the rise of a
tally during it, summed over the runs and over the cycles, so the runs fall into independent batches
as in `waits.py`. A wait counts in the piece in which it ends, and the jobs that a horizon leaves
count in the last.

A cycle is shown once the cycles repeat: when the queues at its end are as they were at its start.
"""

import math
import warnings
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from alp_gym.evaluation.estimate import warm_up_steps
from alp_gym.evaluation.horizon import Horizon, require_averages
from alp_gym.evaluation.leftovers import count_those_left
from alp_gym.evaluation.results import TOO_MANY_JOBS, listed
from alp_gym.evaluation.settling import Figure
from alp_gym.evaluation.waits import ratio
from alp_gym.events import tokens as tk
from alp_gym.models.measures import STATE
from alp_gym.models.offers import Offer
from alp_gym.networks import derived
from alp_gym.networks.description import pools
from alp_gym.networks.model import NetworkModel
from alp_gym.networks.units import SECONDS
from alp_gym.policies.base import Policy
from alp_gym.simulate.chains import Chains, Simulator
from alp_gym.simulate.choice import simulator_for
from alp_gym.support import checks
from alp_gym.support.arrays import Floats, Seed


@dataclass(frozen=True)
class _Settings:
    steps: int = 2**22
    """The steps of all runs together, which take about a second."""
    python_steps: int = 2**17
    """The same for a policy that Python is asked for at each step."""
    overrun: int = 8
    """A long window may take so many times the steps. Beyond that, only its beginning is shown."""
    warm_up: int = 2**14
    """The least steps that a run takes before a cycle counts, for the queues to settle."""
    settling: int = 64
    """Cycles that have yet to repeat may take so many times the steps."""
    batches: int = 16
    """The independent batches of runs whose spread gives the intervals."""
    most_runs: int = 4096
    """More replications of a short horizon would only take memory."""
    most_pieces: int = 400
    """A plot shows no more. A year then comes in days, and a fortnight in hours."""
    aftermath: float = 0.5
    """A schedule without a period is followed for this share longer than it changes."""


_PROFILE = _Settings()


class Curve(NamedTuple):
    """`(pieces, columns)` means and 95% half-widths. They are not a number where no job counted."""

    means: Floats
    half_widths: Floats


class Profile(NamedTuple):
    """A policy's figures in each piece of time.

    Attributes:
        edges: The times at which the pieces begin, and that at which the last ends.
        busy: By pool, the servers that work. For those that finish their jobs, it is the mean work
            of the jobs that they finish in the piece.
        lengths: By queue, the jobs that wait or are in service.
        waits, service_levels: By queue, by due date and then from end to end, as in `Waits`.
    """

    edges: Floats
    busy: Curve
    lengths: Curve
    waits: Curve
    service_levels: Curve


def has_profile(model: NetworkModel, horizon: Any = None) -> bool:
    """Whether the network's time is continuous, and has a horizon or a schedule that changes."""
    changes = model.timeline.cycle or model.timeline.lead_in
    return Offer.JOBS in model.offers and bool(horizon is not None or changes)


def profile(
    model: NetworkModel, policy: Policy, horizon: Any = None, start: Any = None, seed: Seed = 0
) -> Profile:
    """The profile over the horizon from the start, or else over a cycle once the cycles repeat.

    A schedule without a period is followed from the start. `horizon` and `start` are as in
    `evaluate`.
    """
    if not has_profile(model, horizon):
        raise ValueError("horizon: a plot by the hour needs one or a schedule, in continuous time")
    span = Horizon.of(model, horizon, start)
    require_averages(model, span)
    model = model if model.targets is not None else model.with_waits()
    simulator = simulator_for(model, policy, cache=not policy.wraps_code)
    budget = _PROFILE.steps if simulator.parallel else _PROFILE.python_steps
    timeline, rate, rng = model.timeline, model.step_rate, checks.generator(seed)

    repeats = span is None and timeline.cycle > 0
    window = span.time if span else timeline.cycle or (1 + _PROFILE.aftermath) * timeline.lead_in
    affordable = _PROFILE.overrun * budget / (_PROFILE.batches * rate)
    edges = _pieces(window, affordable, model.network.unit)
    warm_up = min(_PROFILE.warm_up, budget // (4 * _PROFILE.batches)) * repeats
    cycles = _counted(math.ceil(warm_up / (window * rate)), edges)
    per_batch = budget / (_PROFILE.batches * (warm_up + cycles * edges[-1] * rate))
    count = min(_PROFILE.batches * math.ceil(per_batch), _PROFILE.most_runs)

    runs = (span or Chains).begin(model, count, rng)
    if repeats:
        most = _PROFILE.settling * budget // count
        found = _repeating(model, simulator, runs, edges + timeline.lead_in, warm_up, most)
    else:
        edges = edges + (span.begins if span else 0.0)
        found = _follow(
            model, simulator, runs, edges, 1, closes=bool(span) and window <= affordable
        )
    if runs.flooded or model.deadlocked(runs.states).any():
        fate = f"held {TOO_MANY_JOBS}" if runs.flooded else "deadlocked"
        warnings.warn(f"some runs {fate}, and have stood still since", stacklevel=3)
    return found


def _repeating(
    model: NetworkModel, simulator: Simulator, runs: Chains, edges: Floats, least: int, most: int
) -> Profile:
    """The profile of a cycle, after a warm-up of `least` steps or more, and about `most` in all."""
    timeline, rate, cycle = model.timeline, model.step_rate, model.cycle_steps
    done = warm_up_steps(model, least, most // 2)
    ends = timeline.lead_in + (done - model.lead_in_steps) / rate
    if done > most:  # the warm-up can afford only the end of its time
        runs.states[:] = model.at_time(runs.states, ends - most / 2 / rate)
    simulator.run(runs, (ends - timeline.edges[runs.states[0, timeline.variable]]) * rate)
    if not math.isclose(np.ptp(edges), timeline.cycle):  # only the beginning of a cycle is shown
        return _follow(model, simulator, runs, edges, 1)

    while True:  # it spends about as long counting as it has so far, and more only on warming up
        before, cycles = _lengths(model, runs), math.ceil((done - model.lead_in_steps) / cycle)
        counted = _counted(cycles, edges)
        if cycles > counted:
            simulator.run(runs, (cycles - counted) * cycle)
        found, done = _follow(model, simulator, runs, edges, counted), done + cycles * cycle
        pairs = zip(_lengths(model, runs), before, strict=True)
        drifting = [late.name for late, early in pairs if late.drifts_since(early)]
        if not drifting or 2 * done > most:
            break
    if drifting:
        message = (
            f"the cycles do not repeat yet, since these queues still drift: {listed(drifting)}"
        )
        warnings.warn(message, stacklevel=4)
    return found


def _counted(cycles: int, edges: Floats) -> int:
    """How many of so many cycles to go through piece by piece, each of which is a call."""
    return max(min(cycles, 4 * _PROFILE.most_pieces // len(edges)), 1)


def _lengths(model: NetworkModel, runs: Chains) -> list[Figure]:
    """The present length of each queue, with each run as a batch."""
    names, ones = model.measures.labels(STATE), np.ones(len(runs))
    return [Figure(name, runs.states[:, k] * 1.0, ones, 1.0, 0) for k, name in enumerate(names)]


def _pieces(window: float, affordable: float, unit: str | None) -> Floats:
    """The edges of equal pieces: hours, or days if those are too many, or 24 if they are too few.

    Without a unit, a unit of time is taken for an hour.
    """
    hour = SECONDS["h"] / SECONDS[unit or "h"]
    length = min(window, affordable)
    if (hours := length / hour) < 12:
        return np.linspace(0, length, 25)
    days = math.ceil(hours / 24 / _PROFILE.most_pieces)
    piece = hour if hours <= _PROFILE.most_pieces else 24 * days * hour
    if length < window:
        length -= length % piece
    return np.linspace(0, length, round(length / piece) + 1)


def _follow(
    model: NetworkModel,
    simulator: Simulator,
    runs: Chains,
    edges: Floats,
    cycles: int,
    closes: bool = False,
) -> Profile:
    """Take the runs through the pieces, so many times over. With `closes`, a horizon ends there."""
    assert model.targets is not None
    pieces, batches = len(edges) - 1, _PROFILE.batches
    steps = (edges[1] - edges[0]) * model.step_rate
    sums = np.zeros((pieces, batches, model.measures.size))
    tallies = np.zeros((pieces, batches, len(model.targets), tk.TALLIES))
    for piece in list(range(pieces)) * cycles:
        before = 0.0 if runs.jobs is None else runs.jobs.waits.copy()
        measured, _ = simulator.run(runs, steps)
        assert runs.jobs is not None
        if closes and piece == pieces - 1:
            count_those_left(model, simulator, runs, float(np.ptp(edges)))
        sums[piece] += measured.reshape(-1, *sums.shape[1:]).sum(axis=0)
        tallies[piece] += (runs.jobs.waits - before).reshape(-1, *tallies.shape[1:]).sum(axis=0)

    time = np.array(steps * cycles * len(runs) / batches)
    staff = [*map(derived.rated_count, pools(model.network))]
    return Profile(
        edges,
        busy=_curve(model.measures.pick("utilisation", sums) * staff, time),
        lengths=_curve(model.measures.pick(STATE, sums), time),
        waits=_curve(tallies[..., tk.WAIT], tallies[..., tk.BEGUN] + tallies[..., tk.LEFT]),
        service_levels=_curve(tallies[..., tk.ON_TIME], tk.judged(tallies)),
    )


def _curve(tops: Floats, bottoms: Floats) -> Curve:
    """The `ratio` for each piece and column, from sums by piece, batch and column."""
    bottoms = np.broadcast_to(bottoms, tops.shape)
    found = np.empty((2, len(tops), tops.shape[2]))
    for piece, column in np.ndindex(found.shape[1:]):
        found[:, piece, column] = ratio(tops[piece, :, column], bottoms[piece, :, column])
    return Curve(*found)
