"""Results that are kept as they come, a file for each, so that a long measurement can resume.

Several processes may share a folder. Each passes over the work that another has in hand.
"""

import csv
import fcntl
import io
import json
import re
import sys
import tempfile
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Any

from benchmarks import peak_megabytes

from alp_gym.evaluation.results import Evaluation
from alp_gym.policies.base import Policy
from alp_gym.support.storage import write_text
from alp_gym.support.text import with_error
from planners import DualALP, load_policy

Record = dict[str, Any]
FRESH_SEED = 1
"""The seed of the evaluations. No fit uses the numbers of any evaluation, whatever its seed."""
_FIGURES = (
    *("average_loss", "half_width", "drop_share", "drop_half_width"),
    *("abandon_share", "abandon_half_width", "method", "steps", "stable"),
)


def read(path: Path) -> Record | None:
    """The result in a file, if it is there yet."""
    return json.loads(path.read_text(encoding="utf-8")) if path.exists() else None


def kept(path: Path, measure: Callable[[], Record]) -> Record | None:
    """The result in a file, which is measured first if it is missing.

    It is None while another process measures it. The lock ends with the process that holds it.
    """
    if not path.exists():
        locks = path.parent / ".locks"
        locks.mkdir(parents=True, exist_ok=True)
        with (locks / path.name).open("w") as lock:
            try:
                fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                return None
            if not path.exists():
                print(f"working on {path}", file=sys.stderr, flush=True)
                write_text(path, json.dumps(measure(), indent=1))
    return read(path)


def measured(path: Path, measure: Callable[[], Record]) -> Record:
    """The same for a timing, which must have the machine to itself."""
    if (result := kept(path, measure)) is None:
        sys.exit(f"another process is measuring {path}, and the two would slow each other")
    return result


def keep_all(work: Mapping[Path, Callable[[Path], Record]], scheduler: str | None) -> None:
    """Measure the results that are missing: here in turn, or as a job each on a Dask cluster.

    Each measurement is given a folder for its fit. On a cluster that is a temporary one, and only
    the result comes back. The workers need these scripts on their path.
    """
    if scheduler is None:
        for path, measure in work.items():
            kept(path, partial(measure, path.parent))
        return
    from distributed import Client, as_completed

    with Client(scheduler, set_as_default=False) as client:
        missing = [path for path in work if not path.exists()]
        jobs = {client.submit(_apart_from_files, work[path], pure=False): path for path in missing}
        for job in as_completed(jobs, loop=client.loop):
            kept(jobs[job], job.result)


def _apart_from_files(measure: Callable[[Path], Record]) -> Record:
    with tempfile.TemporaryDirectory() as folder:
        return measure(Path(folder))


def kept_fit(stem: Path, planner: DualALP, problem: Any) -> tuple[Policy, Record]:
    """A policy and the figures of its fit, which are kept in `STEM.policy` and `STEM.fit`.

    Call it from a measurement that is `kept`, whose lock then covers these files too. The peak
    memory is that of the process when the fit ends.
    """
    policy_file, fit_file = Path(f"{stem}.policy"), Path(f"{stem}.fit")
    if policy_file.exists() and (fit := read(fit_file)):
        return load_policy(policy_file), fit
    began = time.process_time()
    policy = planner.fit(problem)
    report = policy.report
    if report.interrupted:  # a fit answers Ctrl-C with its best policy so far, which is no result
        raise KeyboardInterrupt
    fit = {
        "seconds": report.seconds,
        "processor_seconds": time.process_time() - began,
        "peak_megabytes": peak_megabytes(),
        "method": report.details["method"],
        "rounds": len(report.history),
        "start": report.start,
        "starts": report.details["starts"],
    }
    policy.save(policy_file)
    write_text(fit_file, json.dumps(fit, indent=1))
    return policy, fit


def folder_name(name: str, **settings: object) -> str:
    """A name that holds the settings that are given, so that unlike results are never mixed."""
    given = (f"{key}-{value}" for key, value in settings.items() if value is not None)
    return "-".join([name, *given]).replace("_", "-").replace(" ", "").replace(":", ".")


def figures(result: Evaluation) -> Record:
    """The part of an evaluation that the tables need."""
    return {key: value for key, value in asdict(result).items() if key in _FIGURES}


def loss_in_words(result: Mapping[str, Any]) -> str:
    """A loss with its 95% interval."""
    if not result.get("stable", True):
        return "unstable"
    return with_error(result["average_loss"], result["half_width"])


def markdown(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """A table, with a blank line after it."""
    lines = ["| " + " | ".join(map(str, row)) + " |" for row in [header, *rows]]
    return "\n".join([lines[0], "|---" * len(header) + "|", *lines[1:], ""])


def show_and_keep(path: Path, header: Sequence[str], rows: Sequence[Sequence[object]]) -> None:
    """Print a table, and write it as a file of data."""
    print(markdown(header, rows))
    write_data(path, header, rows)


def write_data(path: Path, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """A long table as CSV, which `plot_results.py` draws. The half-width of a figure, and a drop
    share or a name in brackets after it, get columns of their own."""
    records: list[dict[str, str]] = []
    for row in rows:
        records.append(record := {})
        for title, cell in zip(header, row, strict=True):
            title, text = (str(one).replace("`", "").replace("−", "-") for one in (title, cell))
            figure, half_width, note = re.fullmatch(
                r"(.*?)(?: ± (\S+))?(?: \((.*)\))?", text
            ).groups()
            is_share = (half_width or "").endswith("%")
            record[title] = figure.removesuffix("%") + "%" if is_share else figure
            further = {
                "half-width": half_width,
                "drop share" if "%" in (note or "") else "which": note,
            }
            record |= {f"{title}: {name}": value for name, value in further.items() if value}
    text = io.StringIO()
    writer = csv.DictWriter(
        text, dict.fromkeys(k for one in records for k in one), lineterminator="\n"
    )
    writer.writeheader()
    writer.writerows(records)
    path.parent.mkdir(parents=True, exist_ok=True)
    write_text(path, text.getvalue())
