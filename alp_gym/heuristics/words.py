"""A rule in words, which say all that it does."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import replace

from alp_gym.events.table import NONE
from alp_gym.events.timing import AGES_PER_ALLOWANCE
from alp_gym.heuristics.deciders import Decider, deciders_of, hours_of
from alp_gym.networks import status
from alp_gym.networks.clock import span_in_words
from alp_gym.networks.derived import finishes_jobs, largest_batch
from alp_gym.networks.model import NetworkModel
from alp_gym.networks.parts import Server, Source
from alp_gym.networks.rules import BY_DUE, BY_WAITS, STANDARD, Clause, Override
from alp_gym.networks.units import time_in_words

_INDEX_NAMES = {one.by: name for name, one in reversed([*STANDARD.items()])} | {"speed": "speed"}
_CHOICES = {
    "length": "the longest queue",
    "wait": "the job that has waited longest",
    "arrival": "the job that came to the network first",
    "deadline": "the job with the least time left until its target",
    "share_of_target": "the job that has waited for the largest share of its target",
    "due": "the job with the earliest due date",
    "slack": "the job with the least time until it is due, less its mean work ahead",
    "critical_ratio": "the job with the least time until it is due, over its mean work ahead",
}


def instructions(model: NetworkModel, clauses: Sequence[Clause]) -> list[tuple[str, str]]:
    """Whom each clause is for, and the clause as sentences. That without `at` comes last."""
    deciders, found = {decider.name: decider for decider in deciders_of(model)}, []
    others = "other servers" if len(clauses) > 1 else "all servers"
    general = next((clause for clause in clauses if clause.at is None), Clause())
    for clause in sorted(clauses, key=lambda clause: clause.at is None):
        decider = deciders.get(clause.at or "")
        job = None if decider is None or decider.serves else _job(decider)
        never = {one.queue for one in clause.exceptions if _always_skips(one)}
        if None in never or (decider and never >= set(decider.queues)):
            sentences = [_exception(model, job, Override(refuse=True))]
        else:
            own, usual = _without(never, clause), _without(never, general)
            sentences = [
                *(_sending(decider, own, usual) if decider and job else _serving(own, usual))
            ]
            sentences += [_exception(model, job, one) for one in own.exceptions]
        text = " ".join(f"{s[0].upper()}{s[1:]}." for s in sentences)
        found.append((clause.at or others, text))
    return found


def _always_skips(exception: Override) -> bool:
    return exception.skips and not (exception.when or exception.is_timed)


def _without(never: Collection[str | None], clause: Clause) -> Clause:
    """The clause with no further word of the queues that it always skips."""
    return replace(
        clause,
        order=[queue for queue in clause.order if queue not in never],
        keep_free={queue: n for queue, n in clause.keep_free.items() if queue not in never},
        exceptions=[e for e in clause.exceptions if _always_skips(e) or e.queue not in never],
    )


def _job(decider: Decider) -> str:
    arrives = decider.control.kind == "admit" or isinstance(decider.control.part, Source)
    return "arrival" if arrives else "served job"


def _serving(clause: Clause, general: Clause) -> Iterator[str]:
    ranking = clause if clause.ranks else general
    what, order = f"by {_INDEX_NAMES.get(ranking.by or 'c_mu')}", ", then ".join(ranking.order)
    if ranking.by in _CHOICES:
        what = _CHOICES[ranking.by] + f", and in a tie prefer {order}" * bool(order)
    elif order:
        what = order
    if clause.min_batch:
        yield f"wait until a queue has {clause.min_batch} waiting jobs, and serve the longest"
    elif clause.stay:
        yield f"keep to the queue that is set up until it has no job, and otherwise serve {what}"
    else:
        yield f"serve {what}"
    for queue, weight in ranking.weights.items():
        yield f"count a wait at {queue} {weight:g} times"
    for queue, count in clause.keep_free.items():
        last = "server" if count == 1 else f"{count:g} servers"
        yield from [f"never give {queue} to a pool's last free {last}"] * bool(count)
    if clause.dispatch:
        yield f"dispatch by the {clause.dispatch.replace('_', ' ')}"


def _sending(decider: Decider, clause: Clause, general: Clause) -> Iterator[str]:
    if decider.control.kind == "admit":
        yield "admit each arrival that finds room"
    elif clause.by == "length":
        tie = f", and in a tie prefer {', then '.join(clause.order)}" * bool(clause.order)
        yield f"send each {_job(decider)} to the shortest queue{tie}"
    else:
        usual = (general.dispatch or "shortest_expected_delay").replace("_", " ")
        yield f"send each {_job(decider)} to {', or else to '.join(clause.order) or f'the {usual}'}"
    if clause.admit_below is not None:
        counted = ", ".join(clause.counting) or "the queues that it may join"
        yield f"turn it away once {clause.admit_below} jobs are in {counted}"


def _exception(model: NetworkModel, job: str | None, exception: Override) -> str:
    """`job` is what a dispatch or an admission decides on, and None for servers."""
    queue = exception.queue
    if queue is None:
        action = f"turn each {job} away" if job else "stay idle"
    elif exception.skips:
        action = f"send nothing to {queue}" if job else f"do not serve {queue}"
    else:
        action = f"put {queue} {exception.move}"
    if exception.is_timed:
        (since, until, period), unit = hours_of(model, exception), model.network.unit
        every = f" in every {time_in_words(period, unit)}" * bool(
            period != model.timeline.edges[-1]
        )
        return f"while the time is {span_in_words(since, until, unit)}{every}, {action}"
    when = f"while {_condition(model, exception)}" if exception.when else "at all times"
    return f"{when}, {action}"


def _condition(model: NetworkModel, exception: Override) -> str:
    variable = model.names.index(str(exception.when))
    above, threshold = exception.at_least is not None, exception.at_least or exception.below
    amount = f"{'at least' if above else 'fewer than'} {threshold}"
    if variable < len(model.network.queues):
        if threshold == 1:
            return f"{exception.when} is {'not ' * above}empty"
        return f"{exception.when} has {amount} jobs"
    for resource, stock in model.layout.stocks.items():
        if stock == variable:
            return f"{amount} of {resource} are in use"
    if queue := model.layout.ages.get(variable):
        wait = (threshold or 0) * (queue.target_wait or 0) / AGES_PER_ALLOWANCE
        time = time_in_words(wait, model.network.unit)
        return f"{'a' if above else 'no'} job at {queue.name} has waited for {time}"
    if queue := model.layout.awaited.get(variable):
        return f"the first part at {queue.name} is {'not ' * (not above)}the last of its job"
    if variable in model.layout.urgencies:
        queue, span = model.layout.urgencies[variable]
        late = ((threshold or 0) / AGES_PER_ALLOWANCE - 1) * span
        time = time_in_words(abs(late), model.network.unit)
        when = f"is due within {time}" if late < 0 else "is overdue" + f" by {time}" * (late > 0)
        return f"{'a' if above else 'no'} job at {queue.name} {when}"
    control, station, hold = next(
        (control, station, hold)
        for control, station in zip(model.layout.controls, status.stations(model), strict=True)
        for hold in station.holds
        if hold.variable == variable
    )
    doing = f"busy with {hold.queue}" if hold.reason == status.BUSY else hold.reason
    if station.size > 1:
        if threshold == 1:
            return f"{'any' if above else 'none'} of {control.name} is {doing}"
        return f"{amount} of {control.name} are {doing}"
    if threshold == 1:
        return f"{control.name} is {'not ' * (not above)}{doing}"
    return f"{control.name} holds {amount} jobs of {hold.queue}"


def conventions(model: NetworkModel, clauses: Sequence[Clause]) -> list[str]:
    """How to read the instructions: those sentences that apply to this rule."""
    deciders = deciders_of(model)
    pools = [decider for decider in deciders if decider.serves]
    servers = [one.control.part for one in pools if isinstance(one.control.part, Server)]
    dispatches = [decider for decider in deciders if decider.control.kind == "dispatch"]
    claims = [k for pool in pools for k in pool.variables.tolist()]
    by_wait = any(clause.by in BY_WAITS for clause in clauses)
    by_due = any(clause.by in BY_DUE for clause in clauses)
    finish = [by_wait or finishes_jobs(server) for server in servers]
    own_pools = [clause for clause in clauses if clause.at in {pool.name for pool in pools}]
    rejects = [decider.rejection != NONE for decider in dispatches]
    counts_jobs = any(
        clause.by == "length"
        or clause.admit_below is not None
        or any(one.when in model.names[: len(model.network.queues)] for one in clause.exceptions)
        for clause in clauses
    )
    sentences = {
        "A server takes the first of its queues that has a job for it.": bool(pools),
        "It breaks off a job as soon as the rule says so.": bool(pools) and not any(finish),
        "Unless it must finish its jobs, it breaks one off as soon as the rule says so.": (
            any(finish) and not all(finish)
        ),
        "If all are empty, it works at the last.": model.table.literal,
        "A batch is as full as its queue allows.": any(largest_batch(s) > 1 for s in servers),
        "A full batch never waits for more jobs.": any(clause.min_batch for clause in clauses)
        and any(isinstance(server.batch, Mapping) for server in servers),
        "Servers that share a queue choose in the order above.": (
            len(set(claims)) < len(claims) and bool(own_pools)
        ),
        "The members of a pool choose by number.": any(len(p.stations) > 1 for p in pools)
        and bool(own_pools),
        "No service is interrupted.": by_wait,
        "Of a queue's own jobs, the one with the earliest due date goes first.": (
            bool(model.layout.urgencies) and (by_due or not by_wait)
        ),
        "Of a queue's own jobs, the one that came to the network first goes first.": (
            any(clause.by == "arrival" for clause in clauses)
            or (bool(model.layout.awaited) and not model.layout.urgencies and not by_wait)
        ),
        "A dispatch passes over full queues.": bool(dispatches),
        "If none is left, it turns the job away.": any(rejects) and all(rejects),
        "If none is left, it turns the job away if it may, and otherwise takes the first.": (
            any(rejects) and not all(rejects)
        ),
        "If all are full, it takes the first.": bool(rejects) and not any(rejects),
        "A queue's jobs include those in service.": counts_jobs,
        "Of two exceptions that disagree, the first prevails.": any(
            len(clause.exceptions) > 1 and not clause.exceptions[-1].skips for clause in clauses
        ),
    }
    return [sentence for sentence, applies in sentences.items() if applies]
