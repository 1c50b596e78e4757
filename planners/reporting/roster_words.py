"""A roster in sentences and tables, for the terminal and the page."""

import math

import numpy as np

from alp_gym.evaluation.table import percent
from alp_gym.events import tokens as tk
from alp_gym.networks.clock import DAYS, moment, weekly_moment
from alp_gym.networks.description import day_of
from alp_gym.networks.shifts import Tour, each, money
from alp_gym.networks.units import time_in_words
from planners.reporting.roster import (
    FITTED,
    STANDARD,
    TODAY,
    USUAL,
    Findings,
    Levels,
    Target,
)
from planners.reporting.sections import Part, Section, rule_part

_MOST_NAMED = 6
"""A sentence names at most so many periods."""


def length_in_words(found: Findings, time: float) -> str:
    """A length of time."""
    return time_in_words(time, found.network.unit, up_to="week")


def moment_in_words(found: Findings, time: float) -> str:
    """A time of the roster's cycle."""
    return weekly_moment(time % found.cover.cycle, found.network.unit, found.cover.cycle)


def _is_by_period(found: Findings, target: Target) -> bool:
    return target.slots < found.cover.slots


def target_in_words(found: Findings, target: Target) -> str:
    """What is asked, as in "calls: 80% begun within 20 s"."""
    if target.lost is not None:
        verb = "abandon" if target.lost == tk.ABANDONED else "are dropped"
        return f"at most {100 * (1 - target.share):.4g}% {verb}"
    verb = "begun" if target.row < len(found.network.queues) else "done"
    asked = f"{100 * target.share:g}% {verb} within {length_in_words(found, target.within or 0.0)}"
    return f"{target.name.removesuffix(': due')}: {asked}" + ", to keep up" * target.is_implied


def _shown(target: Target, level: float, half_width: float) -> str:
    """A cap is shown by the share that is lost."""
    return percent(level if target.lost is None else 1 - level, half_width) or "-"


def _worst(levels: Levels) -> int:
    """The period whose interval reaches lowest."""
    return int(np.nan_to_num(np.subtract(*levels.judged), nan=2.0).argmin())


def status(*targets: Levels) -> str:
    """How the worst of some targets fares, in its worst period."""
    if any(levels.short().any() for levels in targets):
        return "missed"
    unsure = any(levels.short(surely=True).any() for levels in targets)
    return "too close to tell" if unsure else "met"


def _counted_status(levels: Levels) -> str:
    count, (shares, _) = levels.short().sum() or levels.short(surely=True).sum(), levels.judged
    if not count or len(shares) == 1:
        return status(levels)
    return f"{status(levels)} in {count} of {np.isfinite(shares).sum()} periods"


def shortfalls(found: Findings) -> list[str]:
    """For each target that is not surely met, the periods that fall short."""
    lines = []
    for levels in found.chosen.levels:
        step = levels.target.slots * found.cover.step
        periods = [
            moment_in_words(found, step * p) for p in np.flatnonzero(levels.short(surely=True))
        ]
        more = f" and {len(periods) - _MOST_NAMED} more" * (len(periods) > _MOST_NAMED)
        where = f" from {', '.join(periods[:_MOST_NAMED])}{more}" * _is_by_period(
            found, levels.target
        )
        lines += [f'"{target_in_words(found, levels.target)}"{where}'] * bool(periods)
    return lines


def decision(found: Findings) -> str:
    """What to do, what it costs, and whether it meets the targets."""
    shifts, cycle = int(found.people.sum()), each(found.cover.cycle, found.network.unit)
    roster = f"{shifts:,} shift{'s' * (shifts != 1)} {cycle}, at {money(found.cost)} in wages"
    if not found.is_checked:
        return f"Interrupted. The best roster so far has {roster}. Fresh runs have not checked it."
    if not found.passes:
        short = "; ".join(shortfalls(found))
        return (
            f"No roster was found that meets every target. The closest has {roster}, and falls "
            f"short on {short}."
        )
    sentence = f"Work {roster}, to meet every target"
    if rivals := [one for one in found.others if one.name in (USUAL, TODAY)]:
        rival = rivals[-1]
        saving = rival.cost - found.cost
        whose = "today's roster" if rival.name == TODAY else "the usual practice"
        gap = (
            f"{money(abs(saving))} {'less' if saving > 0 else 'more'} than"
            if abs(saving) > 1e-9 * found.cost
            else "the same as"
        )
        misses = any(one.short().any() for one in rival.levels)
        sentence += f": {gap} {whose}" + ", which misses some" * misses
    return f"{sentence}." + " The search was interrupted." * found.interrupted


def _targets_table(found: Findings) -> list[list[str]]:
    by_period = any(_is_by_period(found, one.target) for one in found.chosen.levels)
    rows = [["target", "overall", *["worst period"] * by_period, "met?"]]
    for levels in found.chosen.levels:
        target, p = levels.target, _worst(levels)
        whole = _shown(target, *(float(x[0]) for x in levels.by(found.cover.slots)))
        worst = _shown(target, *(float(x[p]) for x in levels.judged))
        worst += f" ({moment_in_words(found, p * target.slots * found.cover.step)})"
        worst = worst if _is_by_period(found, target) else "-"
        rows.append(
            [target_in_words(found, target), whole, *[worst] * by_period, _counted_status(levels)]
        )
    return rows


def _costs_table(found: Findings) -> list[list[str]]:
    targets = [one.target for one in found.chosen.levels if not one.target.is_implied]
    names = [
        one.name.replace("max_", "") + ", worst" * _is_by_period(found, one) for one in targets
    ]
    rows = [
        [
            "roster",
            "rule",
            f"wages {each(found.cover.cycle, found.network.unit)}",
            *names,
            "targets",
        ]
    ]
    for one in (found.chosen, *found.others):
        worst = [
            _shown(levels.target, *(float(x[_worst(levels)]) for x in levels.judged))
            for levels in one.levels[: len(targets)]
        ]
        rows.append([one.name, one.rule, money(one.cost), *worst, status(*one.levels)])
    return rows


def _notes_on_costs(found: Findings) -> list[str]:
    notes = []
    for one in found.others:
        if one.name == STANDARD:
            saving = money(one.cost - found.cost)
            notes.append(f"The fitted rule saves {saving} over the best standard one, {one.rule}.")
        elif one.name == FITTED:
            notes.append("A rule that was fitted to the roster saved nothing over this one.")
        elif one.name == USUAL:
            notes.append(
                "The usual practice is Erlang C for each period, and then the cheapest cover."
            )
    return notes


def breaks_in_words(found: Findings, tour: Tour) -> str:
    """A tour's breaks, each with its length and its start."""
    unit, day = found.network.unit, min(day_of(found.network), found.cover.cycle)
    spans = [(moment((tour.start + after) % day, unit), length) for after, length in tour.breaks]
    return ", ".join(f"{length_in_words(found, length)} at {start}" for start, length in spans)


def _is_weekly(found: Findings) -> bool:
    return math.isclose(found.cover.cycle, 7 * day_of(found.network))


def roster_table(found: Findings) -> list[list[str]]:
    """A row for each shift that is worked. A week has a column for each day."""
    weekly, unit = _is_weekly(found), found.network.unit
    span, cells = (
        day_of(found.network) if weekly else found.cover.cycle,
        dict[tuple[str, ...], list[int]](),
    )
    pools = [pool.name for pool in found.cover.pools]
    for tour, people in sorted(
        found.roster, key=lambda one: (pools.index(one[0].pool), round(one[0].start % span, 9))
    ):
        hours = (
            f"{moment(tour.start % span, unit)} to "
            f"{moment((tour.start + tour.length) % span, unit)}"
        )
        days = cells.setdefault(
            (tour.pool, hours, breaks_in_words(found, tour)), [0] * (7 if weekly else 1)
        )
        days[int(tour.start / span + 1e-9)] += people
    rows = [["who", "shift", "breaks", *(DAYS if weekly else ["people"])]]
    rows += [[*shift, *(str(n or "") for n in people)] for shift, people in cells.items()]
    return rows if any(row[2] for row in rows[1:]) else [row[:2] + row[3:] for row in rows]


def periods_table(found: Findings) -> list[list[str]]:
    """A row for each period in which jobs come or servers are on duty."""
    slots, cover = found.shown_slots, found.cover
    staff = cover.on_duty(found.people).sum(axis=0).reshape(-1, slots).mean(axis=1)
    work, levels = found.work.reshape(-1, slots).mean(axis=1), found.chosen.levels
    by_period = [(one.target, *one.by(slots)) for one in levels if not one.target.is_implied]
    rows = [
        ["from", "work arriving", "on duty", *(target_in_words(found, t) for t, _, _ in by_period)]
    ]
    for p in np.flatnonzero(staff + work):
        cells = [_shown(target, means[p], widths[p]) for target, means, widths in by_period]
        rows.append(
            [
                moment_in_words(found, p * slots * cover.step),
                f"{work[p]:.1f}",
                f"{staff[p]:.4g}",
                *cells,
            ]
        )
    return rows


def sections(found: Findings) -> list[Section]:
    """The targets, the cost, the roster and the rule; and last the levels by period and the
    method."""
    first = found.chosen.levels[0].target
    span = length_in_words(found, first.slots * found.cover.step)
    scope = f"in each period of {span}" if _is_by_period(found, first) else "over the whole cycle"
    runs = (
        "fresh cycles, which the search did not use" if found.is_checked else "cycles of the search"
    )
    method = (
        f"An integer program proposed each roster, and simulation judged it. The levels are from "
        f"{found.cycles:,} {runs}. ± is the half-width of a 95% interval, and a target is met if "
        "the whole interval is on its right side. A job belongs to the period in which it comes, "
        "and one that is lost misses its target. The roster is the cheapest that was found, and is "
        "not proved to be the cheapest there is."
    )
    lost = [
        f"{p.shrinkage:.0%} of the time of {p.name} is lost."
        for p in found.cover.pools
        if p.shrinkage
    ]
    roster = roster_table(found)
    text_columns = 3 if "breaks" in roster[0] else 2
    return [
        Section("Targets", f"Each must hold {scope}.", parts=[Part(rows=_targets_table(found))]),
        Section(
            "Cost",
            "",
            parts=[Part(rows=_costs_table(found), notes=_notes_on_costs(found), text_columns=2)],
        ),
        Section("The roster", " ".join(lost), parts=[Part(rows=roster, text_columns=text_columns)]),
        Section("The rule", "", parts=[rule_part(found.rule)]),
        Section("By period", "", parts=[Part(rows=periods_table(found))]),
        Section("Method", method),
    ]
