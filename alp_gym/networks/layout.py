"""What the variables and the decisions of a network's table stand for."""

from dataclasses import dataclass, field
from typing import Literal, NamedTuple

import numpy as np

from alp_gym.networks.parts import Queue, Server, Source
from alp_gym.support.arrays import Floats


class Control(NamedTuple):
    """One decision of the table.

    Attributes:
        name: The name of its server, with the member's number where each has a decision of its own;
            or "dispatch" or "admit", and the name of its queue or source.
        kind: "none" is a decision with a single option, in a network that has nothing to decide.
        part: The server that serves, or the queue or source whose jobs are dispatched or admitted.
        queues: For each option, the queue that it serves or sends the job to. None turns it away,
            and for a source that admits and has random routes, "" lets it in.
    """

    name: str
    kind: Literal["serve", "dispatch", "admit", "none"]
    part: Queue | Server | Source
    queues: tuple[str | None, ...]


class Block(NamedTuple):
    """The `variable` that counts the jobs of `queue` that hold a `server` and wait for `target`."""

    variable: int
    queue: str
    target: str
    server: Server


@dataclass
class Layout:
    """The first variables are the queues' lengths.

    Attributes:
        controls, blocks: A `Control` for each decision, in order, and every `Block`.
        off_duty: The variables that count servers off duty.
        ages: The variables that show the age of a queue's first job, each with that queue.
        urgencies: Those that show how near its jobs are to a due date, each with the queue and the
            span.
        awaited: Those that show whether its first part is the last of its job, with the queue.
        stocks, gates: By name, the variable that counts what is in use of each resource, and that
            which counts a queue's jobs that lack one.
        arrivals: The rate of jobs from outside in each slot of time.
        inflow: The rate of jobs against which the table's measures take their shares.
    """

    controls: list[Control] = field(default_factory=list)
    blocks: list[Block] = field(default_factory=list)
    off_duty: list[int] = field(default_factory=list)
    ages: dict[int, Queue] = field(default_factory=dict)
    urgencies: dict[int, tuple[Queue, float]] = field(default_factory=dict)
    awaited: dict[int, Queue] = field(default_factory=dict)
    stocks: dict[str, int] = field(default_factory=dict)
    gates: dict[str, int] = field(default_factory=dict)
    arrivals: Floats = field(default_factory=lambda: np.zeros(1))
    inflow: float = 0.0
