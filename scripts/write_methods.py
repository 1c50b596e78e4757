"""Writes the manual's table of the methods of DualALP, from their declarations.

Run it after you change planners/dual/methods.py:

    python scripts/write_methods.py
"""

from pathlib import Path

from planners.dual.methods import METHODS

PAGE = Path(__file__).parents[1] / "docs/reference/planners.md"
BEGIN = "<!-- scripts/write_methods.py writes this table. -->\n"
END = "<!-- The written table ends here. -->\n"


def page_text() -> str:
    """The page, with a fresh table between its two marks."""
    lines = ["", "| `method` | it needs | it prefers |", "|---|---|---|"]
    for name, method in METHODS.items():
        needs = "; ".join(need.words for need in method.needs)
        lines.append(f'| `"{name}"` | {needs} | {method.prefers.words if method.prefers else ""} |')
    before, rest = PAGE.read_text(encoding="utf-8").split(BEGIN)
    _, after = rest.split(END)
    return before + BEGIN + "\n".join(lines) + "\n\n" + END + after


if __name__ == "__main__":
    draft = PAGE.with_suffix(".tmp")
    draft.write_text(page_text(), encoding="utf-8", newline="\n")
    draft.replace(PAGE)
