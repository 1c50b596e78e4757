"""The commands: their options, and the order of their steps."""

import shlex
from typing import Annotated

from typer import Argument, Context, Option

from planners.cli import options as o

_PLANNERS = "dual, subgradient, sampled, primal, exact, ppo, masked-ppo or dqn"


def compare(
    context: Context,
    problem: o.Problem,
    fitting: o.Fitting,
    judging: o.Judging,
    picked: Annotated[
        list[str] | None, o.value("NAME", f"Fit these: {_PLANNERS}.", "--with")
    ] = None,
    every: Annotated[bool, Option("--all", help="Fit every planner, and PPO.")] = False,
    optimum: Annotated[bool, Option(help="Find the optimum or a bound, where affordable.")] = True,
    report: Annotated[str | None, o.value("FILE", "Write a page that explains the policy.")] = None,
    output: o.Results = None,
    scheduler: o.Scheduler = None,
    seed: o.Seed = "0",
    json: o.Json = False,
) -> None:
    """Fit a policy, and show it beside the standard rules and the optimum."""
    from planners.cli import cluster, comparing, entrants, inputs, outputs

    model = inputs.model_of(problem)
    outputs.check_results(output, report, model)
    files = {"--output": output, "--report": report, "--checkpoint": fitting.checkpoint}
    outputs.require_apart(files, problem.file)
    with cluster.executor_at(scheduler) as executor:
        planners = entrants.chosen(
            picked or [], every, inputs.fit_settings(fitting, seed, executor)
        )
        contest = comparing.hold(
            model, planners, inputs.judge_settings(judging, seed, executor), every, optimum
        )
    comparing.present(contest, output, json)
    if report:
        comparing.write_page(contest, report, shlex.join(["alp-gym", *context.obj]))


def fit(
    problem: o.Problem,
    fitting: o.Fitting,
    output: o.Output = "policy.npz",
    planner: Annotated[str, Option("--planner", metavar="NAME", help=f"{_PLANNERS}.")] = "dual",
    discount: Annotated[str | None, o.value("FACTOR", "Minimise the discounted loss.")] = None,
    scheduler: o.Scheduler = None,
    seed: o.Seed = "0",
    json: o.Json = False,
) -> None:
    """Fit a policy and save it. Ctrl-C saves the best one so far."""
    from planners.cli import cluster, entrants, inputs, jobs, outputs

    outputs.require_apart({"--output": output, "--checkpoint": fitting.checkpoint}, problem.file)
    model = inputs.model_of(problem)
    with cluster.executor_at(scheduler) as executor:
        settings = {
            **inputs.fit_settings(fitting, seed, executor),
            "discount": inputs.number("--discount", discount),
        }
        jobs.fit(model, entrants.entrant("--planner", planner, settings)[1], output, json)


def evaluate(
    policy: o.PolicyName,
    problem: o.Problem,
    judging: o.Judging,
    output: o.Results = None,
    scheduler: o.Scheduler = None,
    seed: o.Seed = "0",
    json: o.Json = False,
) -> None:
    """Find a policy's average loss, by default on the network that it was made for."""
    from planners.cli import cluster, comparing, inputs, outputs

    found, model = inputs.policy_and_model(policy, problem)
    outputs.check_results(output, None, model)
    outputs.require_apart({"--output": output}, problem.file, policy)
    with cluster.executor_at(scheduler) as executor:
        contest = comparing.judge(
            model, {policy: found}, inputs.judge_settings(judging, seed, executor)
        )
    comparing.present(contest, output, json)


def describe(problem: o.Problem, json: o.Json = False) -> None:
    """Show a network's routes, loads, bottleneck and number of states."""
    from planners.cli import inputs, jobs

    jobs.describe(inputs.network_of(problem), json)


def frontier(
    problem: o.Problem,
    judging: o.Judging,
    caps: Annotated[
        str | None, o.value("SHARE,...", "By default 3/4, 1/2 and 1/4 of the drops.")
    ] = None,
    picked: Annotated[
        list[str] | None, o.value("NAME", "By default dual, and exact if small.", "--with")
    ] = None,
    time_budget: Annotated[
        str | None, o.value("SECONDS", "How long each dual fit may take.")
    ] = None,
    output: o.Output = "frontier.png",
    scheduler: o.Scheduler = None,
    seed: o.Seed = "0",
    json: o.Json = False,
) -> None:
    """Plot average loss against drop share, with the rules as points."""
    from planners.cli import cluster, inputs, tracing

    model, shares = inputs.model_of(problem), inputs.numbers("--caps", caps) if caps else []
    with cluster.executor_at(scheduler) as executor:
        fits = inputs.fit_settings(o.Fitting(time_budget), seed, executor)
        tracing.frontier(
            model,
            picked or [],
            shares,
            fits,
            inputs.judge_settings(judging, seed, executor),
            output,
            json,
        )


def act(
    policy: o.PolicyName,
    state: Annotated[
        str, Argument(metavar="STATE", help="Queue lengths: 3,0,2,1 or name=3,name=1.")
    ],
    problem: o.Problem,
    json: o.Json = False,
) -> None:
    """Say what each server should do in a state, and how much worse the alternatives are."""
    from planners.cli import inputs, jobs

    jobs.act(*inputs.policy_and_model(policy, problem), state, json)


def decisions(
    policy: o.PolicyName,
    problem: o.Problem,
    output: o.Output = "decisions.csv",
    top: Annotated[str, Option(metavar="N", help="How many states.")] = "1000",
    seed: o.Seed = "0",
) -> None:
    """Write a policy's decisions in its most visited states as CSV."""
    from planners import export_decisions
    from planners.cli import inputs, outputs, terminal

    outputs.require_apart({"--output": output}, problem.file, policy)
    found, model = inputs.policy_and_model(policy, problem)
    export_decisions(
        model, found, output, top=inputs.number("--top", top), seed=inputs.seed_of(seed)
    )
    terminal.print_lines(f"Saved {output}.")


def export(
    problem: o.Problem,
    output: o.Output = "model.npz",
    layout: Annotated[str, Option("--format", metavar="NAME", help="npz, storm or prism.")] = "npz",
    json: o.Json = False,
) -> None:
    """Write the explicit model: every transition of every state and action."""
    from planners.cli import inputs, jobs, outputs

    layout = layout.strip().lower()
    outputs.require_apart({"--output": output if layout == "npz" else None}, problem.file)
    jobs.export(inputs.model_of(problem), output, layout, json)


ALL = (compare, fit, evaluate, describe, frontier, act, decisions, export)
