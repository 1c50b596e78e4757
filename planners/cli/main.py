"""The entry point, and each command's options and steps.

A command's docstring is its help, and its parameters are described by their options' help.
"""

import shlex
import sys
import warnings
from collections.abc import Sequence
from typing import Annotated, Any

import typer
from typer import Argument, Context, Option

from planners.cli import blame
from planners.cli.options import (
    Evaluating,
    Fitting,
    Json,
    Output,
    PolicyName,
    Problem,
    Results,
    Scheduler,
    Seed,
    flattened,
    value,
)

# typer does not export this class, which is click's in older releases and its own in newer ones.
_UsageError: Any = typer.BadParameter.__base__

_PLANNERS = "dual, subgradient, sampled, primal, exact, ppo, masked-ppo or dqn"

app = typer.Typer(
    help="Plan in queueing networks and other large Markov decision problems.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)


def _show_version(asked: bool) -> None:
    if asked:
        from importlib import metadata

        sys.stdout.write(f"alp-gym {metadata.version('alp-gym')}\n")
        raise typer.Exit


@app.callback()
def _before_any_command(
    version: Annotated[
        bool,
        Option("--version", callback=_show_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    pass


@app.command()
def init(
    name: Annotated[str | None, Argument(metavar="[NAME]", show_default=False)] = None,
    output: Annotated[str | None, value("FILE", "By default NAME.yaml.", "--output", "-o")] = None,
    force: Annotated[bool, Option("--force", help="Replace the file if it exists.")] = False,
) -> None:
    """Write a network of the catalogue as a commented file. Without a name, list them."""
    from planners.cli import jobs

    jobs.init(name, output, force)


def _fit_settings(fitting: Fitting, seed: str, executor: Any) -> dict[str, Any]:
    from planners.cli import inputs

    cap = inputs.number("--max-abandon", fitting.max_abandon)
    return inputs.fit_settings(fitting, seed, executor) | {"max_abandon": cap}


@app.command()
@flattened
def compare(
    context: Context,
    problem: Problem,
    fitting: Fitting,
    evaluating: Evaluating,
    picked: Annotated[list[str] | None, value("NAME", f"Fit these: {_PLANNERS}.", "--with")] = None,
    every: Annotated[bool, Option("--all", help="Fit every planner, and PPO.")] = False,
    optimum: Annotated[bool, Option(help="Find the optimum or a bound, where affordable.")] = True,
    report: Annotated[str | None, value("FILE", "Write a page that explains the policy.")] = None,
    output: Results = None,
    scheduler: Scheduler = None,
    seed: Seed = "0",
    json: Json = False,
) -> None:
    """Fit a policy, and show it beside the standard rules and the optimum."""
    from planners.cli import comparing, entrants, inputs

    model = inputs.model_of(problem)
    inputs.check_outputs(output, report, model)
    files = {"--output": output, "--report": report, "--checkpoint": fitting.checkpoint}
    inputs.require_distinct_files(files, problem.file)
    with inputs.executor_at(scheduler) as executor:
        fit_settings = _fit_settings(fitting, seed, executor)
        comparing.compare(
            model,
            entrants.chosen(picked or [], every, fit_settings),
            inputs.evaluation_settings(evaluating, seed, executor),
            spare=entrants.entrant("--with", "dual", fit_settings),
            may_solve=evaluating.exact is None and evaluating.max_steps is None,
            skip_refusals=every,
            find_optimum=optimum,
            as_json=json,
            output=output,
            page=report,
            command=shlex.join(["alp-gym", *context.obj]),
        )


@app.command()
@flattened
def fit(
    problem: Problem,
    fitting: Fitting,
    output: Output = "policy.npz",
    planner: Annotated[str, Option("--planner", metavar="NAME", help=f"{_PLANNERS}.")] = "dual",
    discount: Annotated[str | None, value("FACTOR", "Minimise the discounted loss.")] = None,
    scheduler: Scheduler = None,
    seed: Seed = "0",
    json: Json = False,
) -> None:
    """Fit a policy and save it. Ctrl-C saves the best one so far."""
    from planners.cli import entrants, inputs, jobs

    files = {"--output": output, "--checkpoint": fitting.checkpoint}
    inputs.require_distinct_files(files, problem.file)
    model = inputs.model_of(problem)
    with inputs.executor_at(scheduler) as executor:
        settings = _fit_settings(fitting, seed, executor)
        settings["discount"] = inputs.number("--discount", discount)
        _, chosen = entrants.entrant("--planner", planner, settings)
        jobs.fit(model, chosen, output, json)


@app.command()
@flattened
def evaluate(
    policy: PolicyName,
    problem: Problem,
    evaluating: Evaluating,
    output: Results = None,
    scheduler: Scheduler = None,
    seed: Seed = "0",
    json: Json = False,
) -> None:
    """Find a policy's average loss, by default on the network that it was made for."""
    from planners.cli import comparing, inputs

    found, model = inputs.policy_and_model(policy, problem)
    inputs.check_outputs(output, None, model)
    inputs.require_distinct_files({"--output": output}, problem.file, policy)
    with inputs.executor_at(scheduler) as executor:
        settings = inputs.evaluation_settings(evaluating, seed, executor)
        results = comparing.evaluate(model, {policy: found}, settings)
    comparing.show_results(model, results, json, output)


@app.command()
@flattened
def describe(problem: Problem, json: Json = False) -> None:
    """Show a network's routes, loads, bottleneck and number of states."""
    from planners.cli import inputs, jobs

    jobs.describe(inputs.network_of(problem), json)


@app.command()
@flattened
def frontier(
    problem: Problem,
    evaluating: Evaluating,
    caps: Annotated[
        str | None, value("SHARE,...", "By default 3/4, 1/2 and 1/4 of the drops.")
    ] = None,
    picked: Annotated[
        list[str] | None, value("NAME", "By default dual, and exact if small.", "--with")
    ] = None,
    time_budget: Annotated[str | None, value("SECONDS", "How long each dual fit may take.")] = None,
    output: Output = "frontier.png",
    scheduler: Scheduler = None,
    seed: Seed = "0",
    json: Json = False,
) -> None:
    """Plot average loss against drop share, with the rules as points."""
    from planners.cli import inputs, tracing

    model = inputs.model_of(problem)
    shares = inputs.numbers("--caps", caps) if caps else []
    with inputs.executor_at(scheduler) as executor:
        fit_settings = inputs.fit_settings(Fitting(time_budget), seed, executor)
        settings = inputs.evaluation_settings(evaluating, seed, executor)
        tracing.frontier(model, picked or [], shares, fit_settings, settings, output, json)


@app.command()
@flattened
def act(
    policy: PolicyName,
    state: Annotated[
        str, Argument(metavar="STATE", help="Queue lengths: 3,0,2,1 or name=3,name=1.")
    ],
    problem: Problem,
    time: Annotated[str | None, value("TIME", "With schedules: a number, or as in 9:30.")] = None,
    json: Json = False,
) -> None:
    """Say what each server should do in a state, and how much worse the alternatives are."""
    from planners.cli import inputs, jobs

    found, model = inputs.policy_and_model(policy, problem)
    jobs.act(found, model, state, json, time)


@app.command()
@flattened
def decisions(
    policy: PolicyName,
    problem: Problem,
    output: Output = "decisions.csv",
    top: Annotated[str, Option(metavar="N", help="How many states.")] = "1000",
    seed: Seed = "0",
) -> None:
    """Write a policy's decisions in its most visited states as CSV."""
    from planners import export_decisions
    from planners.cli import inputs, terminal

    inputs.require_distinct_files({"--output": output}, problem.file, policy)
    found, model = inputs.policy_and_model(policy, problem)
    export_decisions(
        model, found, output, top=inputs.number("--top", top), seed=inputs.seed_of(seed)
    )
    terminal.print_lines(f"Saved {output}.")


@app.command()
@flattened
def export(
    problem: Problem,
    output: Output = "model.npz",
    layout: Annotated[str, Option("--format", metavar="NAME", help="npz, storm or prism.")] = "npz",
    json: Json = False,
) -> None:
    """Write the explicit model: every transition of every state and action."""
    from planners.cli import inputs, jobs

    layout = layout.strip().lower()
    inputs.require_distinct_files({"--output": output if layout == "npz" else None}, problem.file)
    jobs.export(inputs.model_of(problem), output, layout, json)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command. Bad input gets a line for each fault, and the status 2.

    A fault in the program is raised, so that its traceback is shown.

    Args:
        arguments: The words after `alp-gym`. By default they are those of this process.
    """
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="replace")
    words = list(sys.argv[1:] if arguments is None else arguments)
    with warnings.catch_warnings():
        warnings.showwarning = blame.show_warning
        try:
            status = app(words or ["--help"], "alp-gym", standalone_mode=False, obj=words)
            return int(status or 0)
        except (KeyboardInterrupt, typer.Abort):
            return 130
        except OSError as error:
            blame.say("error", f"{error.filename}: {error.strerror}" if error.filename else error)
        except _UsageError as error:
            blame.say("error", error.format_message())
        except Exception as error:
            if not blame.is_refusal(error):
                raise
            blame.say("error", str(error) or type(error).__name__)
    return 2
