"""The options that commands share."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

Buffers = Annotated[
    str | None, Option(metavar="N,N,...", help="The most jobs in each queue.", show_default=False)
]
Arrivals = Annotated[
    str | None, Option(metavar="P,P", help="Rybko-Stolyar: the arrival probabilities.")
]
Services = Annotated[
    str | None, Option(metavar="P,P,P,P", help="Rybko-Stolyar: the service probabilities.")
]
Dynamics = Annotated[
    str | None, Option(metavar="NAME", help="Rybko-Stolyar: conserving (default) or literal.")
]
Seed = Annotated[int, Option(min=0, help="The same seed gives the same result.")]
Json = Annotated[bool, Option("--json", help="Print JSON in place of a table.")]
Exact = Annotated[bool, Option("--exact", help="Solve for true values in place of simulating.")]
Precision = Annotated[
    str,
    Option(metavar="SHARE", help="Simulate until the 95% half-width is this share of the loss."),
]
MaxSteps = Annotated[str | None, Option(metavar="N", help="Simulate at most this many steps.")]
TimeBudget = Annotated[str | None, Option(metavar="SECONDS", help="How long each fit may take.")]
Output = Annotated[Path, Option("--output", "-o", metavar="FILE", help="Where to write.")]
PolicyFile = Annotated[str, Argument(metavar="POLICY", help="A saved policy, or a rule's name.")]
