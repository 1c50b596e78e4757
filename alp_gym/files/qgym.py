"""The environment files of the QGym benchmark (github.com/namkoong-lab/QGym).

For m servers and n queues, a file gives these arrays:

    network              m × n    1 where a server may serve a queue
    mu                   m × n    the rates of service
    lam_params           n        the rates of the streams of arrivals
    h                    n        the holding costs
    queue_event_options  2n × n   how each arrival, and then each completion, changes the queues
    server_pool_size     m        the number of servers in each pool
    init_queues          n        the jobs in each queue at the start
"""

import re

import numpy as np

from alp_gym.files.reader import SAME_MEAN, Reader, keyword
from alp_gym.files.tree import Node
from alp_gym.networks.description import Network
from alp_gym.networks.keys import MAX_QUEUES, NetworkError
from alp_gym.networks.parts import Queue, Server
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
_NULL = Node("")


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

    def arrivals(self) -> Floats:
        """The rate of each stream. The processes of arrival and service are checked here too."""
        kind = self.top.get("lam_type", _NULL)
        rates = self._read.mapping(
            self.top.get("lam_params", _NULL), "lam_params", RATE_KEYS, lenient=True
        )
        step = keyword(kind.text) == "step"
        instead = "the rates after the step" if step else "Poisson arrivals at the same mean rates"
        self._read.require_exponential(kind, "lam_type", "constant", instead)
        service = self.top.get("service_type", _NULL)
        self._read.require_exponential(service, "service_type", "exp", SAME_MEAN)
        used = "val2" if step else "val"
        self.check_unused(rates, "scale", "t_step")
        for key in ("val", "val1", "val2"):
            unused = key != used and not rates.get(key, _NULL).empty
            if unused and self.array("lam_params", node=rates[key]).ndim != 1:
                self.fail("lam_params", f"expected a flat list of rates under {key}")
        return self.array("lam_params", "lam", rates.get(used, _NULL))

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
    file.fits("lam_params", streams, n)
    file.fits("h", costs, n)
    file.fits("queue_event_options", changes, 2 * n, n)
    file.fits("server_pool_size", counts, m)
    if (streams < 0).any():
        file.fail("lam_params", f"expected rates of at least 0, got {streams.min()}")
    reader.raise_faults()

    enter, routes = file.moves(changes, n)
    arrivals = np.where(streams <= _NO_ARRIVALS, 0, streams) @ enter
    names = [str(k + 1) for k in range(n)]
    queues = [
        Queue(
            names[k],
            arrival=arrivals[k],
            cost=costs[k],
            next=_by_name(names, routes[k], routes[k]),
            start=tidy(start[k]),
        )
        for k in range(n)
    ]
    servers = [
        Server(f"server {s + 1}", _by_name(names, rates[s], links[s]), tidy(counts[s]))
        for s in range(m)
    ]
    try:
        network = Network(queues, servers, name=file.name or reader.path.stem)
    except NetworkError as error:
        for _, message in error.faults:
            reader.fault(Node(), message)
    reader.raise_faults()
    return network
