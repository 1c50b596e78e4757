"""The work of the command `staff`."""

import sys
from pathlib import Path
from typing import Any, NamedTuple

from alp_gym.networks.model import require_network
from alp_gym.support import storage
from planners import studies
from planners.cli import outputs, problems, terminal
from planners.cli.options import Problem
from planners.reporting import roster_files, roster_words


class Files(NamedTuple):
    """Where to write the staffed network, the roster and the page, if anywhere."""

    network: str | None
    roster: str | None
    page: str | None


def files_for(problem: Problem, output: str | None, roster: str | None, page: str | None) -> Files:
    """The files of these options, which are checked before the work.

    The network's own table of demand may lie beside it, so a roster that is not named never takes
    the bare name of the output.
    """
    outputs.require_ending("--output", output, (".yaml", ".yml"))
    outputs.require_ending("--roster", roster, (".csv",))
    roster = roster or (output and f"{Path(output).with_suffix('')}-roster.csv")
    written = {"--output": output, "--roster": roster, "--report": page}
    outputs.require_writable(written, *problem.inputs)
    return Files(output, roster, page)


def staff(
    problem: Problem, settings: dict[str, Any], files: Files, as_json: bool, command: str
) -> None:
    """Find the roster, save it, and show it. One that does not pass ends the command with an
    error."""
    network = require_network(problems.model_of(problem), "staff").network
    with terminal.progress():
        found = studies.staff(network, **settings)
    for path in filter(None, (files.network, files.roster)):
        found.save(path)
    if files.page:
        from planners.reporting import roster_page

        storage.write_text(files.page, roster_page.render(found, command))
    if as_json:
        sys.stdout.write(roster_files.to_json(found))
    else:
        terminal.print_lines(found.summary)
        terminal.print_sections(roster_words.sections(found))
        terminal.print_lines(*(f"Saved {path}." for path in files if path))
    if found.is_checked and not found.passes:
        raise ValueError(f"no roster met {'; '.join(roster_words.shortfalls(found))}")
