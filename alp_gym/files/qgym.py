"""The environment files of the QGym benchmark (github.com/namkoong-lab/QGym).

For m servers and n queues, a file gives these arrays:

    network              m × n    1 where a server may serve a queue
    mu                   m × n    the rates of service
    lam_params           n        the rates of the streams of arrivals
    h                    n        the holding costs
    queue_event_options  2n × n   how each arrival, and then each completion, changes the queues
    server_pool_size     m        the number of servers in each pool
    init_queues          n        the jobs in each queue at the start

With the type `hyper`, a fair coin picks an exponential time with 1 + scale or 1 − scale times the
mean. With `step`, the rates are `val1` until the time `t_step`, and `val2` after it. The source is
QGym's configs/scripts/fixed_arrival_rate_cmu.py, at its commit 223137f.
"""

import math
import re
from typing import NamedTuple

import numpy as np

from alp_gym.files.reader import SAME_MEAN, Reader, keyword
from alp_gym.files.tree import Node
from alp_gym.networks.description import Network
from alp_gym.networks.distributions import EXPONENTIAL, Distribution
from alp_gym.networks.keys import MAX_QUEUES, NetworkError
from alp_gym.networks.parts import Queue, Server
from alp_gym.networks.schedules import Schedule
from alp_gym.support.arrays import Floats
from alp_gym.support.numerals import tidy

MARKS = {"lam_type", "lam_params", "mu", "queue_event_options"}
"""The keys by which a QGym file is recognised."""
KEYS = (
    *sorted(MARKS),
    *("name", "env_type", "service_type", "network", "h", "init_queues", "server_pool_size"),
    *("num_pool", "train_t", "test_t"),
)
RATE_KEYS = ("val", "val1", "val2", "scale", "t_step")
_NO_ARRIVALS = 1.0001e-6
"""QGym writes a rate of 1e-6 for a queue without arrivals. The margin allows for rounding."""
_SERVICE_SCALE = 0.8
"""QGym's scripts fix this for services. A file's `scale` is that of its arrivals."""
_NULL = Node("")


class _Arrivals(NamedTuple):
    """Each stream's rate before and after the time of the step, and the shape of its times."""

    before: Floats
    after: Floats
    step: float
    distribution: Distribution


def _hyper(scale: float) -> Distribution:
    phases = [(0.5, round(1 + scale, 15)), (0.5, round(1 - scale, 15))]
    return {"kind": "hyperexponential", "phases": phases}


def _stepped(before: float, after: float, step: float) -> float | Schedule:
    return {"from": {0: before, step: after}} if step and before != after else after


class _QGym:
    """The keys of one file, read as arrays."""

    def __init__(self, root: Node, reader: Reader) -> None:
        self._root = root
        self._read = reader
        self.top = reader.mapping(root, "the network", KEYS, lenient=True)
        self.name = reader.text(self.top.get("name", _NULL), "name")
        kind = self.top.get("env_type", _NULL)
        self._data_name = self.name if kind.empty else reader.text(kind, "env_type")
        self.check_unused(self.top, "train_t", "test_t")

    def check_unused(self, entries: dict[str, Node], *keys: str) -> None:
        """These values do not enter the network, but a list or a mapping there is a fault."""
        for key in keys:
            self._read.text(entries.get(key, _NULL), key)

    def fail(self, key: str, cause: str) -> None:
        """Note a fault on the line of a key."""
        self._read.fault(self.top.get(key, self._root), f"{key}: {cause}")

    def array(self, key: str, stored: str | None = None, node: Node | None = None) -> Floats:
        """The numbers under a key, as a vector or a matrix. After a fault it is empty.

        Args:
            key: The key.
            stored: The end of the name of the `.npy` file that is read if the value is null.
            node: The value, if it does not stand directly under the key.
        """
        node = node or self.top.get(key, _NULL)
        if stored and (node.empty or keyword(node.text) == "custom"):
            return self._stored(key, stored)
        rows = [row.items for row in node.items or ()]
        if not rows or [] in rows or len({row and len(row) for row in rows}) > 1:
            self.fail(key, f"expected a list of numbers, or of equally long lists, got {node}")
            return np.zeros(0)
        leaves = [leaf for row in rows for leaf in row or ()] or node.items or []
        values = np.array([self._read.number(leaf, key, 0.0) for leaf in leaves])
        return values.reshape(len(rows), -1) if rows[0] else values

    def _stored(self, key: str, part: str) -> Floats:
        name = self._data_name
        if not re.fullmatch(r"\w[\w .-]*", name):
            self.fail(key, f"its data needs a plain name or env_type, got {name!r}")
            return np.zeros(0)
        relative = f"env_data/{name}/{name}_{part}.npy"
        folder = self._read.path.absolute().parent
        for path in (folder / relative, folder.parent / relative):
            if path.is_file():
                try:
                    data = np.lib.format.open_memmap(path, "r")
                    if data.size > 2 * MAX_QUEUES**2 or data.dtype.kind not in "biuf":
                        raise ValueError("too large, or not numbers")
                    return np.array((data * 1).astype(str), float)  # float32 0.1 stays 0.1
                except (ValueError, EOFError) as error:
                    self.fail(key, f"cannot read {path} ({error})")
                    return np.zeros(0)
        self.fail(key, f"its data should be in {relative}, beside the file or its folder")
        return np.zeros(0)

    def fits(self, key: str, array: Floats, *shape: int) -> None:
        """Note a fault unless the array has this shape."""
        if array.shape != shape:
            self.fail(key, f"expected shape {shape}, got {array.shape}; is there a decimal comma?")

    def process(self, key: str, usual: str, known: tuple[str, ...], instead: str) -> str:
        """The type of the arrivals or of the services. It is `usual` in the approximation."""
        node = self.top.get(key, _NULL)
        if keyword(node.text) in known and not self._read.approximate:
            return keyword(node.text)
        self._read.require_exponential(node, key, usual, instead)
        return usual

    def arrivals(self) -> _Arrivals:
        """The streams of arrivals."""
        rates = self._read.mapping(
            self.top.get("lam_params", _NULL), "lam_params", RATE_KEYS, lenient=True
        )
        step = keyword(self.top.get("lam_type", _NULL).text) == "step"
        instead = "the rates after the step" if step else "Poisson arrivals at the same mean rates"
        kind = self.process("lam_type", "constant", ("hyper", "step"), instead)
        used = "val2" if step else "val"
        self.check_unused(rates, "scale", "t_step")
        for key in ("val", "val1", "val2"):
            unused = key != used and not rates.get(key, _NULL).empty
            if unused and self.array("lam_params", node=rates[key]).ndim != 1:
                self.fail("lam_params", f"expected a flat list of rates under {key}")
        last = self.array("lam_params", "lam", rates.get(used, _NULL))
        if kind == "hyper":
            return _Arrivals(last, last, 0.0, _hyper(self._parameter(rates, "scale", below=1)))
        if kind == "step" and rates.get("val1", _NULL).empty:
            self.fail("lam_params", "a step needs val1, the rates before it")
        elif kind == "step":
            first = self.array("lam_params", node=rates["val1"])
            return _Arrivals(first, last, self._parameter(rates, "t_step"), EXPONENTIAL)
        return _Arrivals(last, last, 0.0, EXPONENTIAL)

    def _parameter(self, rates: dict[str, Node], key: str, below: float = math.inf) -> float:
        """A number under `lam_params` that the type of the arrivals needs."""
        if key not in rates:
            self.fail("lam_params", f"this lam_type needs {key}")
            return 0.0
        value: float = self._read.number(rates[key], f"lam_params, {key}", 0.0)
        if not 0 <= value < below:
            self.fail("lam_params", f"expected {key} in [0, {below:g}), got {value:g}")
        return value

    def start(self, n: int) -> Floats:
        """The jobs in each of the n queues when a run begins."""
        start = self.array("init_queues") if "init_queues" in self.top else np.zeros(n)
        if start.ndim == 1 and len(start) > n and not start.any():
            self._read.raise_faults()  # an entry that could not be read also counts as 0
            self._read.warn(
                self.top["init_queues"],
                f"init_queues has {len(start)} zeros for {n} queues; starting empty",
            )
            return start[:n]
        if start.shape != (n,):
            self.fail("init_queues", f"expected an entry for each of {n} queues, got {start.size}")
        return start

    def moves(self, changes: Floats, n: int) -> tuple[Floats, Floats]:
        """Where each stream's arrivals go, and where each queue's served jobs go."""
        moves = changes + np.vstack([np.zeros((n, n)), np.eye(n)])
        valid = np.isin(moves, (0, 1)).all(axis=1) & (moves.sum(axis=1) <= 1)
        for row in np.flatnonzero(~valid):
            self.fail(
                "queue_event_options",
                f"row {row + 1} must move one job, got {changes[row].tolist()}",
            )
        return moves[:n], moves[n:]


def _by_name(names: list[str], values: Floats, present: Floats) -> dict[str, float]:
    """The values by the name of their queue, wherever `present` is not zero."""
    return {names[k]: float(values[k]) for k in np.flatnonzero(present)}


def read_qgym(root: Node, reader: Reader) -> Network:
    """The network that a file's tree describes, or an error with every fault."""
    file = _QGym(root, reader)
    links = file.array("network", stored="network")
    rates = file.array("mu", stored="mu")
    streams = file.arrivals()
    hyper = file.process("service_type", "exp", ("hyper",), SAME_MEAN) == "hyper"
    service = _hyper(_SERVICE_SCALE) if hyper else EXPONENTIAL
    costs = file.array("h")
    if links.ndim != 2 or max(links.shape) > MAX_QUEUES or not np.isin(links, (0, 1)).all():
        file.fail(
            "network", f"expected zeros and ones, for at most {MAX_QUEUES:,} servers and queues"
        )
    if reader.number(file.top.get("num_pool", Node("1")), "num_pool", 1, whole=True) != 1:
        file.fail("num_pool", "only 1 is supported; give pools as server_pool_size")
    reader.raise_faults()

    m, n = links.shape
    changes = np.vstack([np.eye(n), -np.eye(n)])  # by default a job is served once, and leaves
    if not file.top.get("queue_event_options", _NULL).empty:
        changes = file.array("queue_event_options", stored="delta")
    pooled = not file.top.get("server_pool_size", _NULL).empty
    counts = file.array("server_pool_size") if pooled else np.ones(m)
    start = file.start(n)
    file.fits("mu", rates, m, n)
    file.fits("lam_params", streams.after, n)
    if streams.before is not streams.after:
        file.fits("lam_params", streams.before, n)
    file.fits("h", costs, n)
    file.fits("queue_event_options", changes, 2 * n, n)
    file.fits("server_pool_size", counts, m)
    if (least := min(streams.before.min(), streams.after.min())) < 0:
        file.fail("lam_params", f"expected rates of at least 0, got {least}")
    reader.raise_faults()

    enter, routes = file.moves(changes, n)
    before, after = (
        np.where(rate <= _NO_ARRIVALS, 0, rate) @ enter for rate in (streams.before, streams.after)
    )
    if streams.distribution != EXPONENTIAL and ((streams.after > _NO_ARRIVALS) @ enter > 1).any():
        cause = "several streams of the type hyper join one queue, which is not supported"
        file.fail("queue_event_options", f"{cause}; pass approximate=True or --approximate")
    names = [str(k + 1) for k in range(n)]
    queues = [
        Queue(
            names[k],
            arrival=_stepped(before[k], after[k], streams.step),
            cost=costs[k],
            next=_by_name(names, routes[k], routes[k]),
            start=tidy(start[k]),
            distribution=streams.distribution if after[k] else EXPONENTIAL,
        )
        for k in range(n)
    ]
    servers = [
        Server(
            f"server {s + 1}",
            _by_name(names, rates[s], links[s]),
            tidy(counts[s]),
            distribution=service,
        )
        for s in range(m)
    ]
    try:
        network = Network(queues, servers, name=file.name or reader.path.stem)
    except NetworkError as error:
        for _, message in error.faults:
            reader.fault(Node(), message)
    reader.raise_faults()
    return network
