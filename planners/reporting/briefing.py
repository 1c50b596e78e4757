"""What a report on a fitted policy opens with: the decision, the targets, the cost and the rule.

These speak to a reader who has not heard of the methods. `verdict` says the same to one who has.
"""

from collections.abc import Sequence
from typing import NamedTuple

from alp_gym.evaluation.comparison import Comparison
from alp_gym.evaluation.results import (
    FIGURES,
    Evaluation,
    all_waits,
    lost_shares,
    status_of,
    waits_name,
)
from alp_gym.evaluation.table import marked, percent
from alp_gym.heuristics import Rule
from alp_gym.models.measures import LOSS
from alp_gym.networks.units import time_in_words
from alp_gym.support.text import with_error
from planners.reporting.goals import CAPPED, Goals
from planners.reporting.sections import Part, Section, rule_part
from planners.reporting.verdict import shortfall


class Briefing(NamedTuple):
    """The decision in a sentence, the sections that follow it, and the sentences on the method."""

    decision: str
    sections: Sequence[Section]
    method: Sequence[str]


def briefing_of(
    results: Comparison,
    rules: Sequence[str],
    name: str,
    goals: Goals,
    method: Sequence[str],
    short: tuple[Rule, Sequence[str]] | None,
    wages: str,
) -> Briefing:
    """That of the policy with this name, beside these rules.

    `short` is its short rule with some sentences, and `wages` a sentence on those, or nothing.
    """
    reference = goals.reference(results, rules)
    called = "today's rule" if reference == goals.baseline else "the best standard rule"
    rows = {"the fitted policy": results[name], f"{called}, {reference}": results[reference]}
    sections = []
    if targets := _targets(rows, goals):
        sections.append(Section("Targets", "", parts=[Part(rows=targets)]))
    sections.append(Section("Cost", wages, parts=[Part(rows=_costs(rows))]))
    if short:
        parts = [rule_part(short[0], *short[1])]
        sections.append(Section(f"The short rule, from {name}", "", parts=parts))
    return Briefing(_decision(results, rules, name, goals, reference, called), sections, method)


def _decision(
    results: Comparison, rules: Sequence[str], name: str, goals: Goals, reference: str, called: str
) -> str:
    own, other = results[name], results[reference]
    if not own.stable:
        return "No policy was found under which the queues stay finite."
    if not goals.met_by(own):
        return "No policy was found that meets every target; the closest is shown."
    if shortfall(results, rules, name, goals):
        rival = goals.rival(results, rules)
        advice = "Keep today's rule" if rival == goals.baseline else f"Use the rule {rival}"
        return f"{advice}: the fitted policy is not clearly better."
    if not other.stable:
        return f"Use the fitted policy: under {called}, the network does not settle."
    gap = (other.average_loss - own.average_loss) / (abs(other.average_loss) or 1.0)
    sentence = (
        f"Use the fitted policy: it costs {abs(gap):.1%} {'less' if gap > 0 else 'more'} than "
        f"{called}"
    )
    if goals.levels or goals.caps:
        sentence += ", and meets every target" + ", which that rule does not" * (
            not goals.met_by(other)
        )
    lost, theirs = (sum(lost_shares(one).values()) for one in (own, other))
    if lost > theirs + own.drop_half_width + own.abandon_half_width + 1e-3:
        sentence += f", but it loses {lost:.1%} of the jobs against {theirs:.1%}"
    return sentence + " (not settled)" * (not own.settled) + "."


def _targets(rows: dict[str, Evaluation], goals: Goals) -> list[list[str]]:
    own, found = next(iter(rows.values())), []
    for queue, waits in all_waits(own):
        if queue in goals.levels and waits.target is not None:
            asked = f"{100 * goals.levels[queue]:g}% within {time_in_words(waits.target, own.unit)}"
            cells = [_level(one, queue) for one in rows.values()]
            unsure = "met, within noise" if queue in goals.missed(own, surely=True) else "met"
            found.append(
                [f"{queue}: {asked}", *cells, "missed" if queue in goals.missed(own) else unsure]
            )
    for key, cap in goals.caps.items():
        cells = [percent(*(getattr(one, f) for f in FIGURES[CAPPED[key]])) for one in rows.values()]
        verb, met = (
            "are dropped" if key == "max_drop" else "abandon",
            Goals(caps={key: cap}).within_caps(own),
        )
        found.append([f"at most {100 * cap:g}% {verb}", *cells, "met" if met else "missed"])
    return [["target", *rows, "met?"], *found] if found else []


def _level(result: Evaluation, queue: str | None) -> str:
    if (waits := dict(all_waits(result)).get(queue)) is None:
        return "-"
    level = percent(waits.service_level or 0.0, waits.service_level_half_width or 0.0)
    return marked(level, result, waits_name(queue))


def _costs(rows: dict[str, Evaluation]) -> list[list[str]]:
    unit = next(iter(rows.values())).unit
    ways = {"dropped": "drop_share", "abandoned": "abandon_share"}
    ways = {
        word: way for word, way in ways.items() if any(getattr(r, way) > 0 for r in rows.values())
    }
    found = [["under", f"cost per {unit}" if unit else "average cost", *ways]]
    for title, one in rows.items():
        cost = marked(with_error(one.average_loss, one.half_width), one, LOSS)
        shares = [percent(*(getattr(one, key) for key in FIGURES[way])) for way in ways.values()]
        found.append([title, cost if one.stable else status_of(one), *shares])
    return found
