"""A short rule in words, which say all that it does."""

from collections.abc import Sequence

import numpy as np

from alp_gym.events.table import NONE
from alp_gym.networks import status
from alp_gym.networks.model import NetworkModel
from alp_gym.networks.parts import Server, Source, finishes_jobs
from planners.reporting import times
from planners.reporting.rules.form import (
    SKIP,
    Clause,
    Decider,
    Override,
    deciders_of,
    variables_of,
)


def instructions(model: NetworkModel, clauses: Sequence[Clause]) -> list[tuple[str, str]]:
    """The name of each decider, and its clause as sentences."""
    deciders, found = deciders_of(model), []
    for clause in clauses:
        decider = deciders[clause.decider]
        sentences = [_usual(decider, clause)]
        sentences += [_exception(model, decider, one) for one in clause.exceptions]
        found.append((decider.name, " ".join(f"{s[0].upper()}{s[1:]}." for s in sentences)))
    return found


def _job(decider: Decider) -> str:
    arrives = decider.control.kind == "admit" or isinstance(decider.control.part, Source)
    return "arrival" if arrives else "served job"


def _usual(decider: Decider, clause: Clause) -> str:
    queues = [str(decider.control.queues[position]) for position in clause.order]
    if decider.control.kind == "admit":
        return "admit each arrival that finds room"
    verb = "serve" if decider.serves else f"send each {_job(decider)} to"
    order = (", then " if decider.serves else ", or else to ").join(queues)
    if clause.by_length:
        length = "longest" if decider.serves else "shortest"
        order = f"the {length} queue, and in a tie prefer {', then '.join(queues)}"
    if clause.stays:
        return f"keep to the queue that is set up until it has no job, and otherwise serve {order}"
    return f"{verb} {order}"


def _exception(model: NetworkModel, decider: Decider, exception: Override) -> str:
    if exception.queue == NONE:
        action = "stay idle" if decider.serves else f"turn each {_job(decider)} away"
    else:
        queue = decider.control.queues[exception.queue]
        if exception.move == SKIP:
            action = f"do not serve {queue}" if decider.serves else f"send nothing to {queue}"
        else:
            action = f"put {queue} {exception.move}"
    when = f"while {_condition(model, exception)}" if exception.threshold else "at all times"
    return f"{when}, {action}"


def _condition(model: NetworkModel, exception: Override) -> str:
    _, _, variable, threshold, above = exception
    amount = f"{'at least' if above else 'fewer than'} {threshold}"
    if variable < len(model.network.queues):
        if threshold == 1:
            return f"{model.names[variable]} is {'not ' * above}empty"
        return f"{model.names[variable]} has {amount} jobs"
    if variable == model.timeline.variable:
        edges = model.timeline.edges[[threshold, -1] if above else [0, threshold]]
        return f"the time is {times.span_in_words(edges[0], edges[1], model.network.unit)}"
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
    claims = [k for pool in pools for k in variables_of(model, pool).tolist()]
    finish = [finishes_jobs(server) for server in servers]
    rejects = [decider.rejection != NONE for decider in dispatches]
    counts_jobs = any(
        clause.by_length
        or any(e.threshold and e.variable < len(model.network.queues) for e in clause.exceptions)
        for clause in clauses
    )
    sentences = {
        "A server takes the first of its queues that has a job for it.": bool(pools),
        "It breaks off a job as soon as the rule says so.": bool(pools) and not any(finish),
        "Unless it must finish its jobs, it breaks one off as soon as the rule says so.": (
            any(finish) and not all(finish)
        ),
        "If all are empty, it works at the last.": model.table.literal,
        "A batch is as full as its queue allows.": any(server.batch > 1 for server in servers),
        "Servers that share a queue choose in the order above.": (
            len(np.unique(claims)) < len(claims)
        ),
        "The members of a pool choose by number.": any(len(p.stations) > 1 for p in pools),
        "A dispatch passes over full queues.": bool(dispatches),
        "If none is left, it turns the job away.": any(rejects) and all(rejects),
        "If none is left, it turns the job away if it may, and otherwise takes the first.": (
            any(rejects) and not all(rejects)
        ),
        "If all are full, it takes the first.": bool(rejects) and not any(rejects),
        "A queue's jobs include those in service.": counts_jobs,
        "Of two exceptions that disagree, the first prevails.": any(
            len(clause.exceptions) > 1 and clause.exceptions[1].move != SKIP for clause in clauses
        ),
    }
    return [sentence for sentence, applies in sentences.items() if applies]
