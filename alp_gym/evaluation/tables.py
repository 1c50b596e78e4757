"""A comparison as a table of text."""

from typing import TYPE_CHECKING

from alp_gym.support import text

if TYPE_CHECKING:
    from alp_gym.evaluation.comparison import Comparison


def table(results: "Comparison") -> list[list[str]]:
    """A header, and a row of text for each policy, best first."""
    rows = [_row(results, name) for name in sorted(results, key=lambda n: results[n].average_loss)]
    titles = [title for title in rows[0] if any(row[title] for row in rows)]
    return [titles, *([row[title] for title in titles] for row in rows)]


def _row(results: "Comparison", name: str) -> dict[str, str]:
    result, seconds = results[name], results.fit_seconds.get(name)
    loss = behind = gap = ""
    if result.stable:
        loss = text.with_error(result.average_loss, result.half_width)
        behind = (
            "" if name == results.best else text.with_error(*results.difference(name, results.best))
        )
        if results.optimum:
            gap = f"{(result.average_loss - results.optimum) / abs(results.optimum):z.1%}"
    drops = text.with_error(100 * result.drop_share, 100 * result.drop_half_width) + "%"
    return {
        "policy": str(name),
        "average loss": loss or "unstable",
        "behind best": behind,
        "above optimum": gap,
        "drop share": drops if results.queues else "",
        "fit time": "" if seconds is None else f"{seconds:.1f} s",
    }
