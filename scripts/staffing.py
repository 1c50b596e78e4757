"""`staff` on a week of three channels and three pools, with about 100 agents at the peak.

    python scripts/staffing.py [--per "1 h"] [--output FOLDER]

The figures of the centre are invented. It prints the decision, the costs, the time and the memory,
and writes the staffed network and the page.
"""

import argparse
import logging
import resource
import time
from pathlib import Path

from alp_gym import Network, Queue, Server
from planners import studies
from planners.cli import terminal
from planners.reporting import roster_page, roster_words

HOURS = dict(enumerate([0.3, 0.6, 0.9, 1, 0.95, 0.8, 0.8, 0.85, 0.8, 0.7, 0.55, 0.4, 0.3, 0], 8))
DAYS = [1, 0.9, 0.85, 0.85, 0.8, 0.5, 0.35]
LEVELS = {"calls": 0.8, "chats": 0.8, "mails": 0.9}


def demand(peak: float, days: int) -> dict:
    """The arrivals in each hour of the first days of a week."""
    rates = {
        24 * d + h: peak * day * hour
        for d, day in enumerate(DAYS[:days])
        for h, hour in HOURS.items()
    }
    return {"period": 24 * days, "from": rates}


def week(days: int = 7) -> Network:
    """Agents on the phones, agents who write, and dearer ones who do both."""
    lunch = {"after": ["3 h", "4 h"], "length": "30 min"}
    shifts = [
        {"length": "8 h", "starts": range(8, 15), "breaks": [lunch]},
        {"length": "4 h", "starts": range(8, 19), "most": 8},
    ]
    times = {"calls": "5 min", "chats": "8 min", "mails": "6 min"}
    keys = {"preemptive": False, "distribution": {"kind": "lognormal", "cv": 1}, "shrinkage": 0.1}
    pools = {
        "phones": (19, ["calls"]),
        "writers": (19, ["chats", "mails"]),
        "all-rounders": (20, times),
    }
    return Network(
        [
            Queue("calls", demand(640, days), patience="4 min", target_wait="20 s"),
            Queue("chats", demand(170, days), patience="6 min", target_wait="1 min"),
            Queue("mails", demand(200, days), target_wait="1 h"),
        ],
        [
            Server(name, {k: times[k] for k in skills}, wage=wage, shifts=shifts, **keys)
            for name, (wage, skills) in pools.items()
        ],
        name="a week of three channels",
        unit="h",
    )


def main() -> None:
    """Staff the week, and show what came of it."""
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--per", default="1 h")
    parser.add_argument("--output", type=Path, default=Path("results/staffing"))
    arguments, began = parser.parse_args(), time.perf_counter()
    logging.basicConfig(level=logging.INFO, format="%(relativeCreated)7d ms  %(message)s")
    found = studies.staff(week(), service_level=LEVELS, per=arguments.per)
    seconds, peak = time.perf_counter() - began, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    terminal.print_lines(found.summary, f"It took {seconds:.0f} s and {peak / 1024:.0f} MB.")
    terminal.print_sections([roster_words.sections(found)[k] for k in (0, 1, 3)])
    arguments.output.mkdir(parents=True, exist_ok=True)
    found.save(arguments.output / "staffed.yaml")
    page = roster_page.render(found, "python scripts/staffing.py")
    (arguments.output / "week.html").write_text(page, encoding="utf-8")


if __name__ == "__main__":
    main()
