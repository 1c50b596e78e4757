"""A roster as files: the staffed network, the shifts as CSV, and all results as JSON."""

from collections.abc import Callable, Mapping, Sequence

from alp_gym.files.writing import network_text
from alp_gym.support import formats, text
from planners.reporting.roster import (
    RULE_NAME,
    Findings,
    Outcome,
)
from planners.reporting.roster_words import (
    breaks_in_words,
    decision,
    length_in_words,
    moment_in_words,
    status,
    target_in_words,
)


def _records(found: Findings) -> list[dict[str, object]]:
    return [
        {
            "pool": tour.pool,
            "start": moment_in_words(found, tour.start),
            "end": moment_in_words(found, tour.start + tour.length),
            "length": length_in_words(found, tour.length),
            "breaks": breaks_in_words(found, tour),
            "people": people,
            "wages": round(people * tour.cost, 9),
        }
        for tour, people in found.roster
    ]


def to_csv(found: Findings) -> str:
    """A row for each tour that is worked."""
    header = ["pool", "start", "end", "length", "breaks", "people", "wages"]
    return text.csv_text([header, *([*one.values()] for one in _records(found))])


def _outcome(found: Findings, one: Outcome) -> dict[str, object]:
    targets = [
        {
            "target": target_in_words(found, levels.target),
            "period": levels.target.slots * found.cover.step,
            "status": status(levels),
            "shares": levels.judged[0] if levels.target.lost is None else 1 - levels.judged[0],
            "half_widths": levels.judged[1],
        }
        for levels in one.levels
    ]
    return {"name": one.name, "rule": one.rule, "cost": one.cost, "targets": targets}


def to_json(found: Findings) -> str:
    """All the results, as versioned JSON."""
    return formats.strict_json(
        {
            "format": "alp-gym staffing",
            "version": formats.VERSIONS["staffing"],
            "summary": decision(found),
            "passes": found.passes,
            "cost": found.cost,
            "cycle": found.cover.cycle,
            "unit": found.network.unit,
            "roster": _records(found),
            "rule": found.rule.written,
            "outcomes": [_outcome(found, one) for one in (found.chosen, *found.others)],
        }
    )


def to_yaml(found: Findings) -> str:
    """The staffed network, with the roster in its first comments."""
    tours: Sequence[str] = [
        f"{one['pool']}: {one['people']} from {one['start']} to {one['end']}"
        + f", with breaks of {one['breaks']}" * bool(one["breaks"])
        for one in _records(found)
    ]
    about = f'Each `count` is this roster\'s servers on duty, and its rule is "{RULE_NAME}".'
    return network_text(found.network, [decision(found), about, "", *tours, ""])


FILES: Mapping[str, Callable[[Findings], str]] = {
    ".yaml": to_yaml,
    ".yml": to_yaml,
    ".csv": to_csv,
    ".json": to_json,
}
"""What writes a file with each ending."""
