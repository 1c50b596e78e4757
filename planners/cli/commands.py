"""The commands: their options, and the order of their steps."""

from typing import Annotated

from typer import Option

from planners.cli import options as o


def compare(
    buffers: o.Buffers = None,
    arrivals: o.Arrivals = None,
    services: o.Services = None,
    dynamics: o.Dynamics = None,
    time_budget: o.TimeBudget = None,
    exact: o.Exact = False,
    precision: o.Precision = "1%",
    max_steps: o.MaxSteps = None,
    seed: o.Seed = 0,
    json: o.Json = False,
) -> None:
    """Fit a policy, and show it beside the standard rules."""
    from planners.cli import inputs, jobs

    model = inputs.Problem(buffers, arrivals, services, dynamics).model()
    jobs.compare(
        model,
        jobs.fitting(seed, time_budget),
        jobs.judging(seed, exact, precision, max_steps),
        json,
    )


def fit(
    output: Annotated[
        str, Option("--output", "-o", metavar="FILE", help="Where to save it.")
    ] = "policy.npz",
    buffers: o.Buffers = None,
    arrivals: o.Arrivals = None,
    services: o.Services = None,
    dynamics: o.Dynamics = None,
    time_budget: o.TimeBudget = None,
    seed: o.Seed = 0,
    json: o.Json = False,
) -> None:
    """Fit a policy and save it. Ctrl-C saves the best one so far."""
    from planners.cli import inputs, jobs

    model = inputs.Problem(buffers, arrivals, services, dynamics).model()
    jobs.fit(model, jobs.fitting(seed, time_budget), output, json)


def evaluate(
    policy: o.PolicyFile,
    buffers: o.Buffers = None,
    arrivals: o.Arrivals = None,
    services: o.Services = None,
    dynamics: o.Dynamics = None,
    exact: o.Exact = False,
    precision: o.Precision = "1%",
    max_steps: o.MaxSteps = None,
    seed: o.Seed = 0,
    json: o.Json = False,
) -> None:
    """Find a policy's average loss, by default on the network that it was made for."""
    from planners.cli import inputs, jobs

    found, model = inputs.policy_and_model(
        policy, inputs.Problem(buffers, arrivals, services, dynamics)
    )
    jobs.evaluate(model, policy, found, jobs.judging(seed, exact, precision, max_steps), json)


def export(
    output: Annotated[
        str, Option("--output", "-o", metavar="FILE", help="Where to save it.")
    ] = "model.npz",
    buffers: o.Buffers = None,
    arrivals: o.Arrivals = None,
    services: o.Services = None,
    dynamics: o.Dynamics = None,
    json: o.Json = False,
) -> None:
    """Write the explicit model: every transition of every state and action."""
    from planners.cli import inputs, jobs

    jobs.export(inputs.Problem(buffers, arrivals, services, dynamics).model(), output, json)


ALL = (compare, fit, evaluate, export)
