"""The report: one HTML page, which has no scripts and loads nothing from elsewhere."""

import io
import platform
import warnings
from collections.abc import Mapping, Sequence
from functools import partial
from importlib import metadata
from typing import NamedTuple

import matplotlib
from matplotlib.figure import Figure

import alp_gym
from alp_gym.evaluation.comparison import Comparison, footnotes, horizon_in_words, table
from alp_gym.evaluation.horizon import Horizon
from alp_gym.evaluation.profile import has_profile
from alp_gym.evaluation.results import TOO_MANY_JOBS, Evaluation
from alp_gym.heuristics import Rule
from alp_gym.models.offers import Offer
from alp_gym.networks.deadlock import deadlock_warning
from alp_gym.networks.description import streams
from alp_gym.networks.model import NetworkModel
from alp_gym.policies.base import Policy
from alp_gym.support.text import render
from planners.reporting import charts, diagram, hours, maps, summary
from planners.reporting.behaviour import Behaviour, choices_take_no_time
from planners.reporting.waits import note_on_those_left, waits_table


class Part(NamedTuple):
    """A heading, terms with their explanations, a table, and paragraphs. Each may be missing."""

    heading: str = ""
    rows: Sequence[Sequence[str]] = ()
    terms: Sequence[tuple[str, str]] = ()
    notes: Sequence[str] = ()


class Section(NamedTuple):
    """A heading and a paragraph, which the parts and then the figures follow."""

    title: str
    note: str
    figures: Sequence[Figure] = ()
    parts: Sequence[Part] = ()


def _svg(figure: Figure) -> str:
    """Inline SVG whose text stays text, so that the browser finds a font for any script."""
    image = io.StringIO()
    no_metadata = dict.fromkeys(("Creator", "Date", "Format", "Type"))
    with matplotlib.rc_context({"svg.fonttype": "none"}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(image, format="svg", metadata=no_metadata)
    document = image.getvalue()
    return document[document.index("<svg") :]


def page_of(title: str, heading: str, sections: Sequence[Section], command: str) -> str:
    """The HTML of a page, which ends with the command and the releases that made it."""
    libraries = ("numpy", "scipy", "numba", "gymnasium")
    listed = ", ".join(f"{library} {metadata.version(library)}" for library in libraries)
    versions = f"alp-gym {alp_gym.__version__}, Python {platform.python_version()}, {listed}."
    texts = {"title": title, "heading": heading, "command": command, "versions": versions}
    return render("page.html", "planners.reporting", sections=sections, svg=_svg, **texts)


def _sections_on_behaviour(
    model: NetworkModel, result: Evaluation, name: str, policy: Policy, horizon: Horizon | None
) -> list[Section]:
    simulate = partial(Behaviour.simulate, model, policy, horizon=horizon)
    behaviour, sections = simulate(), []
    kinds = {control.kind for control in model.layout.controls}
    figures = []
    if not policy.reads_ages:  # its choices do not follow from the state
        figures = maps.draw_maps(
            simulate(choices=True) if choices_take_no_time(model) else behaviour
        )
    if figures:
        title = "What each server does" if kinds == {"serve"} else "What is decided"
        note = f"The most frequent choice under {name}. Colours fade where the network rarely goes."
        if Offer.LINEAR_DRIFT not in model.offers:
            note += (
                " Only moments of choice count, and what the axes do not show, such as a breakdown "
                "or a set-up, is averaged out."
            )
        if model.timeline.cycle or model.timeline.lead_in:
            note += " A map mixes all times, and a policy may decide otherwise at each."
        sections.append(Section(title, note, figures))
    sections.append(Section("Queue lengths", f"Under {name}.", maps.draw_queue_lengths(behaviour)))
    if "serve" in kinds:
        note = f"Under {name}."
        if Offer.LINEAR_DRIFT not in model.offers:
            note += " A server is not busy while it is down, blocked or setting up."
        if any(isinstance(server.count, Mapping) for server in model.network.servers):
            note += " The share is of the time on duty."
        sections.append(Section("Utilisation", note, [charts.utilisation(model, result)]))
    return sections


def _time_covered(result: Evaluation) -> str:
    if result.horizon is None:
        return "in the long run"
    return f"over a horizon of {horizon_in_words(result)}" + " from the start" * (
        not result.horizon_start
    )


def _section_on_rule(title: str, note: str, rule: Rule) -> Section:
    return Section(title, note, parts=[Part(terms=rule.instructions, notes=[rule.conventions])])


def _section_on_waits(results: Mapping[str, Evaluation]) -> Section:
    covered = _time_covered(next(iter(results.values())))
    note = (
        f"How long jobs wait until their service begins, {covered}. "
        "Means and percentiles (pct) are of the jobs that are served. A job that is dropped or "
        "abandons misses its target. A dash stands where there is no target, or no job was counted."
        + ' A row that ends in "due" has the whole time in the system of a stream with a due date.'
        * any(result.due for result in results.values())
    )
    parts = []
    for name, result in results.items():
        if rows := waits_table(result):
            notes = [*note_on_those_left(result), *footnotes({name: result})]
        elif result.stable:
            notes = ["Its waits were not measured."]
        elif result.flooded:
            notes = [f"It holds {TOO_MANY_JOBS}, so its waits are not known."]
        else:
            fate = "network deadlocks" if result.deadlocked else "queues grow without end"
            notes = [f"The {fate}, so there are no waits to show."]
        parts.append(Part(name, rows, notes=notes))
    return Section("Waits", note, parts=parts)


def _section_by_hour(
    model: NetworkModel, policies: Mapping[str, Policy], horizon: Horizon | None
) -> Section:
    covered = "The horizon, from the start." if horizon else "The schedules, from the start."
    if model.timeline.cycle and not horizon:
        covered = "A cycle of the schedules, once the cycles repeat."
    note = (
        f"{covered} Bands are 95% intervals. Where the work that arrives needs more servers than "
        "are on duty, queues build up. A wait counts at the time when it ends."
    )
    with warnings.catch_warnings(record=True, action="always") as doubts:
        figures = hours.by_hour(model, policies, horizon=horizon)
    warned = dict.fromkeys(
        f"Warning: {one.message}." for one in doubts if one.category is UserWarning
    )
    return Section("By the hour", " ".join([note, *warned]), figures)


def render_page(
    model: NetworkModel,
    results: Comparison,
    name: str,
    policy: Policy,
    verdict: str,
    bound_note: str,
    command: str,
    rules: Mapping[str, Policy],
    horizon: Horizon | None = None,
    short: tuple[Rule, str] | None = None,
) -> str:
    """The HTML of the page about one fitted policy.

    Args:
        model: The network.
        results: The evaluations of the policy and of those that it was compared with.
        name: The policy's name in `results`.
        policy: The policy.
        verdict: The sentence at the top of the page.
        bound_note: What is known of the optimum, or an empty string.
        command: The command line that repeats the comparison.
        rules: The rules whose waits are shown beside the policy's.
        horizon: The results' horizon, if it did not begin at the network's own start.
        short: The policy's short rule, and a sentence on how the two compare.
    """
    network, horizon = model.network, horizon or Horizon.of(model, results[name].horizon)
    basis = f"Averages are {_time_covered(results[name])}. " if horizon else ""
    if network.unit:
        basis += f"Times are in {network.unit}, and losses per {network.unit}. "
    warning = deadlock_warning(network)
    sections = [
        Section(
            "The network",
            f"{summary.headline(network)}. {diagram.caption(network)}"
            + (f" Warning: {warning}." if warning else ""),
            [diagram.network(model)],
        ),
        Section(
            "The comparison",
            f"Lower is better. {basis}Intervals are 95%, from runs that no fit used. {bound_note}",
            [charts.comparison(results)],
            [Part(rows=table(results), notes=footnotes(results))],
        ),
    ]
    if own := next(iter(network.rules), None):
        note = f"The rule {own}, which is the first of the network's own."
        sections.append(_section_on_rule("The baseline", note, Rule(model, own)))
    if short:
        note = f"A rule to follow by hand, derived from {name}. {short[1]}"
        sections.append(_section_on_rule("The short rule", note, short[0]))
    shown = {name: policy} | dict(rules)
    if any(result.end_to_end for result in results.values()):
        sections.append(_section_on_waits({one: results[one] for one in shown}))
    stable = {one: shown[one] for one in shown if results[one].stable}
    if stable and has_profile(model, horizon):
        sections.append(_section_by_hour(model, stable, horizon))
    if policy.report and policy.report.history:
        note = "Rounds explore, so the returned policy can beat them all."
        sections.append(Section("The fit", note, [charts.learning_curve(policy)]))
    if not results[name].deadlocked:  # a deadlock leaves no shares of time to show
        sections += _sections_on_behaviour(model, results[name], name, policy, horizon)
    if streams(network):
        note = "From arrival until a job leaves or is dropped, so dropping jobs shortens it."
        sections.append(Section("Time in system", note, [charts.time_in_system(results)]))
    return page_of(network.name, verdict, sections, command)
