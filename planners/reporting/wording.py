"""The words for what a server, a dispatch or an admission does."""

from alp_gym.networks import status
from alp_gym.networks.derived import batch_at
from alp_gym.networks.layout import Control
from alp_gym.networks.parts import Server, Source
from alp_gym.networks.status import Hold, Station
from alp_gym.support.arrays import Ints


def option(control: Control, station: Station, state: Ints, queue: str | None) -> str:
    """One of the control's options in a state, as an instruction. `queue` is as in `Control`."""
    part = control.part
    if not isinstance(part, Server):
        if queue is None or control.kind == "admit":
            return f"{'reject' if queue is None else 'admit'} the next arrival"
        return f"send the next {'arrival' if isinstance(part, Source) else 'served job'} to {queue}"
    if queue is None:
        return "idle"
    if _must_turn(control, station, state, queue):
        return f"{_turning(part)} {queue}"
    return f"serve a batch of {queue}" if batch_at(part, queue) > 1 else f"serve {queue}"


def _must_turn(control: Control, station: Station, state: Ints, queue: str | None) -> bool:
    return station.setting is not None and control.queues[state[station.setting]] != queue


def _turning(server: Server) -> str:
    return "set up for" if server.setup_time else "switch to"


def tied_servers(station: Station, state: Ints) -> list[str]:
    """A clause for each thing that keeps some of the servers from working, in a batch of one."""
    counts = zip(station.holds, station.tied(state)[0].tolist(), strict=True)
    return [
        f"{count} {_reason(hold)}" if station.size > 1 else _reason(hold)
        for hold, count in counts
        if count
    ]


def _reason(hold: Hold) -> str:
    if hold.reason == status.BLOCKED:
        return f"blocked until {hold.target} has room for a job from {hold.queue}"
    return f"busy with {hold.queue}" if hold.reason == status.BUSY else hold.reason


def cells(control: Control, station: Station, states: Ints, efforts: Ints) -> list[str]:
    """For a spreadsheet, what the control does in each state, given its options' efforts there.

    A cell names the queue that is chosen. What is no queue's name stands in brackets.
    """
    if not isinstance(control.part, Server):
        admits = control.kind == "admit"
        names = ["(reject)" if q is None else "(admit)" if admits else q for q in control.queues]
        return [names[chosen] for chosen in efforts.argmax(axis=1)]
    found = []
    for state, counts, tied in zip(states, efforts, station.tied(states), strict=True):
        entries = []
        for queue, count in zip(control.queues, counts, strict=True):
            if count and _must_turn(control, station, state, queue):
                entries.append(f"({_turning(control.part)} {queue})")
            elif count:
                entries.append(f"{count} on {queue}" if station.size > 1 else str(queue))
        for hold, count in zip(station.holds, tied, strict=True):
            if count:
                reason = _reason(hold) if hold.reason == status.BUSY else hold.reason
                entries.append(f"({count} {reason})" if station.size > 1 else f"({reason})")
        found.append("; ".join(entries) or "(idle)")
    return found
