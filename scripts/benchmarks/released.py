"""Jobs whose peer is an earlier release of alp-gym, which is taken from this repository's
history."""

import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from keeping import Record, measured

from alp_gym.networks.processes import process
from alp_gym.support.text import with_error
from benchmarks import PAPER
from benchmarks.fits import traced

FIRST, RELEASE = "28b9e26", "77b2111"
_ROOT = Path(__file__).parents[2]
_COMMAND = "import sys; from alp_gym_launcher import main; sys.exit(main())"
_ONE_QUEUE = (
    "from planners import ExactSolver as S;"
    "print(min(S().fit('single-queue').report.seconds for _ in range(2)))"
)
_EXACT = (
    "from planners import ExactSolver as S;"
    "found = [S(tolerance=1e-3).fit('rybko-stolyar').report for _ in range(4)];"
    "print(min(one.seconds for one in found), found[0].average_loss)"
)
_FLEXIBLE = (
    "import sys, time, alp_gym; from planners import DualALP;"
    "DualALP(rounds=1, time_budget=1).fit(sys.argv[1]); began = time.process_time();"
    "policy = DualALP().fit(sys.argv[1]); seconds = time.process_time() - began;"
    "result = alp_gym.evaluate(sys.argv[1], policy, precision=0, max_steps=2**25);"
    "print(seconds, result.average_loss, result.half_width)"
)
COMMANDS = {
    "the README's command": "compare",
    "a comparison that follows jobs": "compare call-centre --waits --time-budget 5",
}


def _source(folder: Path, side: str) -> Path:
    if side == "ours":
        return _ROOT
    (source := folder.resolve() / side).mkdir(parents=True, exist_ok=True)
    archive = subprocess.check_output(["git", "-C", _ROOT, "archive", side])
    subprocess.run(["tar", "-xC", source], input=archive, check=True)
    return source


def _seconds(source: Path) -> Record:
    """Each command with an empty cache of kernels and again, and a warm fit of one queue."""
    found = {}
    for name, words in COMMANDS.items():
        with tempfile.TemporaryDirectory() as cache:
            variables = os.environ | {"PYTHONPATH": str(source), "NUMBA_CACHE_DIR": cache}
            options = {"env": variables, "cwd": cache, "check": True, "capture_output": True}
            for run in ("first", "warm"):
                began = time.perf_counter()
                subprocess.run([sys.executable, "-c", _COMMAND, *words.split()], **options)
                found[f"{name}, {run}"] = time.perf_counter() - began
            if "one unbounded queue" not in found:
                done = subprocess.run([sys.executable, "-c", _ONE_QUEUE], **options)
                found["one unbounded queue"] = float(done.stdout)
    return found


def commands(folder: Path) -> None:
    """What a user waits for, beside the earlier release."""
    ours, theirs = (
        measured(
            folder / f"commands-{side}.json", lambda side=side: _seconds(_source(folder, side))
        )
        for side in ("ours", RELEASE)
    )
    for name, seconds in ours.items():
        print(f"  {name}: {seconds:.3g} s, {seconds / theirs[name]:.2f} times {RELEASE}'s")


def _printed(source: Path, code: str, *arguments: Path) -> Record:
    """The seconds, the loss and perhaps its half-width, which this code prints."""
    command, variables = [sys.executable, "-c", code, *arguments], {"PYTHONPATH": str(source)}
    printed = subprocess.check_output(command, env=os.environ | variables, cwd=source)
    return dict(zip(("seconds", "loss", "half_width"), map(float, printed.split()), strict=False))


def _five_blocks() -> Record:
    """The process `composite` without its last block, as a file that the earlier release reads."""
    whole = process("composite")
    return {
        "queues": [
            {"name": queue.name, "cost": 2, "arrival": 0.5 * (k == 0), "next": queue.next}
            for k, queue in enumerate(whole.queues[:10])
        ],
        "servers": [
            {"name": server.name, "serves": server.serves, "preemptive": False}
            for server in whole.servers[:10]
        ],
    }


def flexible(folder: Path) -> None:
    """A default fit on five blocks of flexible servers, beside the earlier release."""
    (file := folder.resolve() / "five-blocks.json").write_text(json.dumps(_five_blocks()))
    for side in ("ours", RELEASE):
        path = folder / f"flexible-{side}.json"
        one = measured(path, lambda side=side: _printed(_source(folder, side), _FLEXIBLE, file))
        loss = with_error(one["loss"], one["half_width"])
        print(f"  {side}: {loss} after {one['seconds']:.0f} processor seconds", flush=True)


def one_percent(folder: Path) -> None:
    """For three seeds, DualALP's default fit and its shortest one within 1% of the optimum."""
    peer = measured(
        folder / f"exact-{FIRST}.json", lambda: _printed(_source(folder, FIRST), _EXACT)
    )
    print(f"  {FIRST}'s ExactSolver: {peer['loss']:.3f} in {peer['seconds']:.1f} s")
    times: dict[str, list[float]] = {"the default fit": [], "the shortest fit within 1%": []}
    for seed in range(3):
        usual = traced(folder, PAPER, "DualALP", exact=True, **({"seed": seed} if seed else {}))
        for rounds in range(8, 25):
            short = traced(folder, PAPER, "DualALP", exact=True, seed=seed, rounds=rounds)
            if short["average_loss"] <= 1.01 * peer["loss"]:
                break
        else:
            short = {"seconds": float("inf")}
        for own, fitted in zip(times.values(), (usual, short), strict=True):
            own.append(fitted["seconds"] / peer["seconds"])
    for name, ratios in times.items():
        print(f"  {name} takes a median of {statistics.median(ratios):.2f} times as long")
