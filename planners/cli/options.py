"""The options that several commands share.

Options that belong together form a *group*, a dataclass that a command takes as one argument.
"""

import dataclasses
import functools
import inspect
from collections.abc import Callable
from dataclasses import dataclass
from typing import Annotated, Any

from typer import Argument, Option


def value(metavar: str, text: str, *names: str) -> Any:
    """An option with a value. Numbers come as text, so that 8% and 9/140 are read as in files.

    Args:
        metavar: What the help calls the value.
        text: The option's help.
        names: Its flags. By default the flag is the parameter's name.
    """
    return Option(*names, metavar=metavar, help=text, show_default=False)


Seed = Annotated[str, value("N", "The same seed gives the same result.")]
Json = Annotated[bool, Option("--json", help="Print JSON in place of a table.")]
PolicyName = Annotated[str, Argument(metavar="POLICY", help="A saved policy, or a rule's name.")]
Output = Annotated[str, Option("--output", "-o", metavar="FILE", help="Where to write it.")]
Results = Annotated[
    str | None, value("FILE", "Save the results as .json or .csv.", "--output", "-o")
]
SaveRule = Annotated[
    str | None,
    value("FILE", "Save the rule as a policy, or in .yaml or .json as text for `rules`."),
]
Waits = Annotated[
    bool, Option("--waits", help="Measure waits, even where that needs a slower simulator.")
]
MaxDrop = Annotated[str | None, value("SHARE", "The largest share of jobs to drop.")]
MaxAbandon = Annotated[str | None, value("SHARE", "The largest share of jobs that may abandon.")]
ServiceLevels = Annotated[
    list[str] | None,
    value(
        "QUEUE=SHARE",
        'The least share to serve in time: calls=80% or "calls=80% in 20 s". With a source, or '
        'as in "calls: due=95%", the least share to leave the network in time.',
    ),
]
_NETWORK = (
    "A network file, a model file, a name in the catalogue, or lost-sales, perishable or sysadmin. "
    "By default rybko-stolyar."
)


@dataclass(frozen=True)
class Problem:
    """Which problem is meant."""

    source: Annotated[
        str | None, Argument(metavar="[NETWORK]", help=_NETWORK, show_default=False)
    ] = None
    network: Annotated[str | None, value("NETWORK", "The same, as an option.")] = None
    buffers: Annotated[
        str | None,
        value("N,N,...", "The most jobs in each queue, or in every one; inf for no limit."),
    ] = None
    arrivals: Annotated[str | None, value("P,P", "rybko-stolyar: arrival probabilities.")] = None
    services: Annotated[str | None, value("P,P,P,P", "rybko-stolyar: service probabilities.")] = (
        None
    )
    dynamics: Annotated[str | None, value("NAME", "rybko-stolyar: conserving or literal.")] = None
    approximate: Annotated[
        bool, Option("--approximate", help="Treat all times as exponential.")
    ] = False
    encoding: Annotated[str | None, value("NAME", "The file's code page, such as cp1251.")] = None
    changes: Annotated[
        list[str] | None,
        value(
            "KEY=VALUE",
            "Change a key, as in servers.nurses.count=5. `compare` takes several values: 4,5,6.",
            "--set",
        ),
    ] = None
    model: Annotated[
        str | None, value("FILE.py:NAME", "Run this file, and take the model that it calls NAME.")
    ] = None

    @property
    def code(self) -> tuple[str, str]:
        """The file and the name of --model. Both are empty without it."""
        file, _, name = (self.model or "").strip().rpartition(":")
        return file, name

    @property
    def inputs(self) -> tuple[str | None, ...]:
        """What the options name that may be a file."""
        return self.file, self.code[0]

    @property
    def file(self) -> str | None:
        """The network's file or name, however it was given."""
        return self.source or self.network


@dataclass(frozen=True)
class Fitting:
    """How to fit."""

    time_budget: Annotated[
        str | None,
        value("SECONDS", "How long a dual or RL fit may take; in `fit`, an exact one too."),
    ] = None
    max_drop: MaxDrop = None
    checkpoint: Annotated[str | None, value("FILE", "Keep progress here, and resume from it.")] = (
        None
    )
    max_abandon: MaxAbandon = None
    service_level: ServiceLevels = None


@dataclass(frozen=True)
class Evaluating:
    """How to evaluate."""

    exact: Annotated[
        bool | None,
        Option(
            "--exact/--simulate",
            help="Solve for true values, or simulate. By default only `compare` solves, if cheap.",
            show_default=False,
        ),
    ] = None
    precision: Annotated[str, value("SHARE", "The 95% half-width to reach. 1% by default.")] = "1%"
    max_steps: Annotated[str | None, value("N", "Simulate each policy at most this long.")] = None


@dataclass(frozen=True)
class Period:
    """Over what time to average."""

    horizon: Annotated[
        str | None, value("TIME", 'Average over so much time, such as "8 h", and not the long run.')
    ] = None
    start: Annotated[
        str | None,
        value("STATE", "Begin the horizon at a time such as 9:00, or in a state as for `act`."),
    ] = None


@dataclass(frozen=True)
class Running:
    """Where to work, and from which random numbers."""

    scheduler: Annotated[str | None, value("ADDRESS", "Work on this Dask cluster.")] = None
    seed: Seed = "0"


@dataclass(frozen=True, kw_only=True)
class Columns:
    """Which columns of a log hold what, and how to read them."""

    began: Annotated[str, value("COLUMN", "When service began. Empty if the job abandoned.")]
    ended: Annotated[str, value("COLUMN", "When it ended, or when the job abandoned.")]
    arrived: Annotated[str | None, value("COLUMN", "When the job came. A case needs none.")] = None
    queue: Annotated[str | None, value("COLUMN", "Its skill or activity.")] = None
    server: Annotated[str | None, value("COLUMN", "Who served it.")] = None
    case: Annotated[str | None, value("COLUMN", "The case of which the row is a step.")] = None
    gave_up: Annotated[str | None, value("COLUMN", "When it abandoned, if not under --ended.")] = (
        None
    )
    date: Annotated[str | None, value("COLUMN", "Its day, if the others have only times.")] = None
    missing: Annotated[
        list[str] | None, value("TEXT", "Stands for an empty cell, as 0:00:00 may.")
    ] = None
    dates: Annotated[str | None, value("ORDER", '"day first", "month first" or "year first".')] = (
        None
    )
    zone: Annotated[str | None, value("ZONE", "The place's time zone, such as Europe/Paris.")] = (
        None
    )
    sheet: Annotated[str | None, value("NAME", "A workbook's sheet.")] = None
    encoding: Annotated[str | None, value("NAME", "The file's code page, such as cp1251.")] = None


def flattened(command: Callable[..., None]) -> Callable[..., None]:
    """The command as typer needs it, with a parameter for each option of each of its groups."""
    groups: dict[str, Any] = {}
    parameters: list[inspect.Parameter] = []
    for name, parameter in inspect.signature(command).parameters.items():
        if dataclasses.is_dataclass(parameter.annotation):
            groups[name] = parameter.annotation
            parameters += inspect.signature(groups[name]).parameters.values()
        else:
            parameters.append(parameter)

    @functools.wraps(command)
    def flat_command(**given: Any) -> None:
        for name, group in groups.items():
            members = {field.name: given.pop(field.name) for field in dataclasses.fields(group)}
            given[name] = group(**members)
        command(**given)

    # Only keyword-only parameters may come in any order, with and without defaults.
    keywords = [parameter.replace(kind=inspect.Parameter.KEYWORD_ONLY) for parameter in parameters]
    vars(flat_command)["__signature__"] = inspect.Signature(keywords)
    flat_command.__annotations__ = {keyword.name: keyword.annotation for keyword in keywords}
    return flat_command
