"""The entry point, and each command's options and steps.

A command's docstring is its help, and its parameters are described by their options' help. Each
imports what it needs when it runs, so that the help is shown at once.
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
    Columns,
    Evaluating,
    Fitting,
    Json,
    MaxAbandon,
    MaxDrop,
    Output,
    Period,
    PolicyName,
    Problem,
    Results,
    Running,
    SaveRule,
    Seed,
    ServiceLevels,
    Waits,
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


@app.command()
@flattened
def compare(
    context: Context,
    problem: Problem,
    fitting: Fitting,
    evaluating: Evaluating,
    period: Period,
    running: Running,
    waits: Waits = False,
    picked: Annotated[list[str] | None, value("NAME", f"Fit these: {_PLANNERS}.", "--with")] = None,
    every: Annotated[bool, Option("--all", help="Fit every planner, and PPO.")] = False,
    optimum: Annotated[bool, Option(help="Find the optimum or a bound, where affordable.")] = True,
    report: Annotated[str | None, value("FILE", "Write a page that explains the policy.")] = None,
    plot: Annotated[str | None, value("FILE", "With several values of --set, plot them.")] = None,
    output: Results = None,
    save_rule: SaveRule = None,
    json: Json = False,
    env: Annotated[str | None, value("MODULE:ID", "Any Gymnasium environment, by its ID.")] = None,
) -> None:
    """Fit a policy, and show it beside its short rule, the standard rules and the optimum.

    With several values of --set, do so for each, and show them in one table.
    """
    from planners import studies
    from planners.cli import outputs, problems, settings, showing, terminal
    from planners.cli.foreseen import foreseen_kernels
    from planners.studies.comparing import carry_out
    from planners.studies.plan import Plan

    files = {"--output": output, "--report": report, "--plot": plot, "--save-rule": save_rule}
    outputs.require_writable(files | {"--checkpoint": fitting.checkpoint}, *problem.inputs)
    outputs.require_ending("--output", output)
    outputs.require_ending("--plot", plot, outputs.PICTURES)
    planners = (settings.names(picked) or ["dual"]) + ["all"] * every
    if env is not None:
        from planners.cli import episodes

        if problem != Problem() or report or plot or save_rule:
            raise ValueError("--env names the problem, and has no network to change or to show")
        with settings.of(running, fitting, evaluating, period) as given, terminal.progress():
            results = episodes.compare(episodes.made(env), planners, given | {"waits": waits})
        showing.show_returns(env, results, json, output)
        return
    if (has_variants := problems.has_variants(problem)) and save_rule:
        raise ValueError("--save-rule keeps one rule, and --set has several values")
    if plot and not has_variants:
        raise ValueError("--plot needs several values of --set; for one network, use --report")
    command = shlex.join(["alp-gym", *context.obj])
    make, changes = problems.maker_of(problem), problems.changes_of(problem)

    def variant(**values: str) -> Any:
        model = make(values)
        outputs.require_network_for(model, save_rule, report)
        return model

    with settings.of(running, fitting, evaluating, period) as given, terminal.progress() as warming:
        if has_variants:
            study = studies.what_if(variant, changes, planners, waits=waits, **given)
        else:
            plan = Plan(variant(**problems.only_values(problem)), planners, waits=waits, **given)
            warming.foreseen = foreseen_kernels(plan, optimum)
            found = carry_out(plan, optimum=optimum, short_rule=True)
    if has_variants:
        showing.show_what_if(study, json, output, plot, report, command)
        return
    showing.show_findings(found, json, output, save_rule, report, command)
    if found.unmet:
        raise found.unmet


@app.command()
@flattened
def fit(
    problem: Problem,
    fitting: Fitting,
    period: Period,
    running: Running,
    output: Output = "policy.npz",
    planner: Annotated[str, Option("--planner", metavar="NAME", help=f"{_PLANNERS}.")] = "dual",
    discount: Annotated[str | None, value("FACTOR", "Minimise the discounted loss.")] = None,
    save_rule: SaveRule = None,
    json: Json = False,
) -> None:
    """Fit a policy, save it, and show its short rule. Ctrl-C saves the best one so far."""
    from planners.cli import outputs, problems, saving, settings
    from planners.studies.plan import Plan

    files = {"--output": output, "--checkpoint": fitting.checkpoint, "--save-rule": save_rule}
    outputs.require_writable(files, *problem.inputs)
    model = problems.model_of(problem)
    outputs.require_network_for(model, save_rule)
    with settings.of(running, fitting, period) as given:
        plan = Plan(model, method="simulation", **given)
        saving.fit(plan, planner, settings.number("--discount", discount), output, save_rule, json)


@app.command()
@flattened
def evaluate(
    policy: PolicyName,
    problem: Problem,
    evaluating: Evaluating,
    period: Period,
    running: Running,
    waits: Waits = False,
    output: Results = None,
    save_rule: SaveRule = None,
    json: Json = False,
) -> None:
    """Find a policy's average loss, by default on the network that it was made for."""
    from planners.cli import outputs, problems, settings, showing, terminal
    from planners.studies.plan import Plan

    found, model = problems.policy_and_model(policy, problem)
    outputs.require_ending("--output", output)
    outputs.require_writable(
        {"--output": output, "--save-rule": save_rule}, *problem.inputs, policy
    )
    if save_rule and not found.clauses:
        raise ValueError(f"--save-rule: {policy} is no rule in the written form")
    with settings.of(running, evaluating, period) as given, terminal.progress():
        given.setdefault("method", "simulation")
        results = Plan(model, waits=waits, **given).evaluate({policy: found})
    showing.show_policy(model, found, results, json, output, save_rule)


@app.command()
@flattened
def describe(problem: Problem, json: Json = False) -> None:
    """Show a network's routes, loads, bottleneck and number of states."""
    from planners.cli import jobs, problems

    jobs.describe(problems.model_of(problem), json)


@app.command("from-log")
@flattened
def from_log(
    context: Context,
    log: Annotated[str, Argument(metavar="LOG", help="A .csv, .csv.gz or .xlsx file.")],
    columns: Columns,
    running: Running,
    period: Annotated[str, Option(metavar="TIME", help='"1 day" or "1 week".')] = "1 day",
    step: Annotated[str | None, value("TIME", "How often demand and staff change.")] = None,
    hold_out: Annotated[str, Option(metavar="SHARE", help="The days for the check.")] = "25%",
    target_wait: Annotated[str | None, value("TIME", "That of every queue, such as 20 s.")] = None,
    output: Annotated[str | None, value("FILE", "Write the network.", "--output", "-o")] = None,
    report: Annotated[str | None, value("FILE", "Write a page with the check.")] = None,
) -> None:
    """Make a network from a log of calls or cases, and check it on the log's last days."""
    from planners import studies
    from planners.cli import outputs, settings, showing, terminal

    outputs.require_ending("--output", output, (".yaml", ".yml"))
    outputs.require_writable({"--output": output, "--report": report}, log)
    layout = {key: given for key, given in vars(columns).items() if given is not None}
    times = {"period": period, "step": step, "target_wait": target_wait}
    with settings.of(running) as given, terminal.progress():
        given |= {"hold_out": settings.number("--hold-out", hold_out), **times, **layout}
        found = studies.from_log(log, **given)
    showing.show_checked_model(found, output, report, shlex.join(["alp-gym", *context.obj]))


@app.command()
@flattened
def staff(
    context: Context,
    problem: Problem,
    running: Running,
    service_level: ServiceLevels = None,
    max_abandon: MaxAbandon = None,
    max_drop: MaxDrop = None,
    per: Annotated[str | None, value("TIME", 'Meet them in each such period, as in "1 h".')] = None,
    max_steps: Annotated[str | None, value("N", "The steps of the last check.")] = None,
    output: Annotated[
        str | None, value("FILE", "Write the staffed network.", "--output", "-o")
    ] = None,
    roster: Annotated[
        str | None, value("FILE", "Write the roster as .csv. By default it is beside --output.")
    ] = None,
    report: Annotated[str | None, value("FILE", "Write a page that explains the roster.")] = None,
    json: Json = False,
) -> None:
    """Find the roster and the rule that meet the targets at the least wages.

    If no roster does, show the closest, and end with the status 2. Ctrl-C keeps the best so far.
    """
    from planners.cli import rosters, settings

    targets = Fitting(service_level=service_level, max_abandon=max_abandon, max_drop=max_drop)
    files = rosters.files_for(problem, output, roster, report)
    with settings.of(running, targets) as given:
        given |= {"per": per, "max_steps": settings.number("--max-steps", max_steps)}
        rosters.staff(problem, given, files, json, shlex.join(["alp-gym", *context.obj]))


@app.command()
@flattened
def frontier(
    problem: Problem,
    evaluating: Evaluating,
    running: Running,
    caps: Annotated[
        str | None, value("SHARE,...", "By default 3/4, 1/2 and 1/4 of the drops.")
    ] = None,
    picked: Annotated[
        list[str] | None, value("NAME", "By default dual, and exact if small.", "--with")
    ] = None,
    time_budget: Annotated[str | None, value("SECONDS", "How long each dual fit may take.")] = None,
    output: Output = "frontier.png",
    json: Json = False,
) -> None:
    """Plot average loss against drop share, with the rules as points."""
    from planners import studies
    from planners.cli import outputs, problems, settings, showing, terminal

    outputs.require_ending("--output", output, outputs.PICTURES)
    outputs.require_writable({"--output": output}, *problem.inputs)
    model, shares = problems.model_of(problem), settings.numbers("--caps", caps) if caps else []
    with settings.of(running, Fitting(time_budget), evaluating) as given, terminal.progress():
        found = studies.frontier(model, shares, settings.names(picked), **given)
    showing.show_frontier(found, json, output)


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
    from planners.cli import acting, problems

    acting.act(*problems.policy_and_model(policy, problem), state, json, time)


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
    from planners.cli import outputs, problems, terminal
    from planners.cli.settings import number

    outputs.require_writable({"--output": output}, *problem.inputs, policy)
    found, model = problems.policy_and_model(policy, problem)
    export_decisions(model, found, output, top=number("--top", top), seed=number("--seed", seed))
    terminal.print_lines(f"Saved {output}.")


@app.command("export-policy")
@flattened
def export_policy(policy: PolicyName, problem: Problem, output: Output = "policy.json") -> None:
    """Write a policy as JSON, for a program in any language to follow."""
    import planners
    from planners.cli import outputs, problems, terminal

    outputs.require_writable({"--output": output}, *problem.inputs, policy)
    found, model = problems.policy_and_model(policy, problem)
    planners.export_policy(model, found, output)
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
    from planners.cli import jobs, outputs, problems

    layout = layout.strip().lower()
    outputs.require_writable({"--output": output}, *(problem.inputs if layout == "npz" else ()))
    jobs.export(problems.model_of(problem), output, layout, json)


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
            if (message := blame.for_user(error)) is None:
                raise
            blame.say("error", message)
    return 2
