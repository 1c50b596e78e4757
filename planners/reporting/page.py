"""The report: one HTML page, which has no scripts and loads nothing from elsewhere."""

import io
import platform
import warnings
from collections.abc import Mapping, Sequence
from functools import partial
from importlib import metadata

import matplotlib
from matplotlib.figure import Figure

import alp_gym
from alp_gym.evaluation.comparison import Comparison
from alp_gym.evaluation.horizon import Horizon
from alp_gym.evaluation.profile import has_profile
from alp_gym.evaluation.results import TOO_MANY_JOBS, Evaluation
from alp_gym.evaluation.table import alike, footnotes, horizon_in_words, table
from alp_gym.heuristics import Rule
from alp_gym.models.offers import Offer
from alp_gym.networks.deadlock import deadlock_warning
from alp_gym.networks.description import streams
from alp_gym.networks.model import NetworkModel
from alp_gym.policies.base import Policy
from alp_gym.support.text import render
from planners.reporting import charts, diagram, hours, maps, summary
from planners.reporting.behaviour import Behaviour, choices_take_no_time
from planners.reporting.briefing import Briefing
from planners.reporting.sections import Part, Section, rule_part
from planners.reporting.waits import note_on_those_left, waits_table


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
        profiles = hours.profiles_of(model, policies, horizon)
    warned = dict.fromkeys(
        f"Warning: {one.message}." for one in doubts if one.category is UserWarning
    )
    name, first = next(iter(profiles.items()))
    levels = Part(f"Under {name}", hours.levels_table(model, first))
    return Section("By the hour", " ".join([note, *warned]), hours.draw(model, profiles), [levels])


def render_page(
    model: NetworkModel,
    results: Comparison,
    shown: Mapping[str, Policy],
    briefing: Briefing,
    command: str,
    horizon: Horizon | None = None,
) -> str:
    """The HTML of the page about one fitted policy.

    Args:
        model: The network.
        results: The evaluations of the policy and of those that it was compared with.
        shown: By their names in `results`, the policy and then the rules whose waits stand beside
            it.
        briefing: What the page opens with, and what it says of the method.
        command: The command line that repeats the comparison.
        horizon: The results' horizon, if it did not begin at the network's own start.
    """
    (name, policy), network = next(iter(shown.items())), model.network
    horizon, sections = horizon or Horizon.of(model, results[name].horizon), list(briefing.sections)
    if own := next(iter(network.rules), None):
        note = f"The rule {own}, which is the first of the network's own."
        sections.append(Section("The baseline", note, parts=[rule_part(Rule(model, own))]))
    stable = {one: shown[one] for one in shown if results[one].stable}
    if stable and has_profile(model, horizon):
        sections.append(_section_by_hour(model, stable, horizon))
    if any(result.end_to_end for result in results.values()):
        sections.append(_section_on_waits({one: results[one] for one in shown}))
    warning = deadlock_warning(network)
    note = (
        f"{summary.headline(network)}. {diagram.caption(network)}"
        + f" Warning: {warning}." * bool(warning)
    )
    sections.append(Section("The network", note, [diagram.network(model)]))
    if not results[name].deadlocked:  # a deadlock leaves no shares of time to show
        sections += _sections_on_behaviour(model, results[name], name, policy, horizon)
    if streams(network):
        note = "From arrival until a job leaves or is dropped, so dropping jobs shortens it."
        sections.append(Section("Time in system", note, [charts.time_in_system(results)]))
    if policy.report and policy.report.history:
        note = "Rounds explore, so the returned policy can beat them all."
        sections.append(Section("The fit", note, [charts.learning_curve(policy)]))
    basis = f"Averages are {_time_covered(results[name])}. " if horizon else ""
    if network.unit:
        basis += f"Times are in {network.unit}, and losses per {network.unit}. "
    note = (
        f"The loss is the sum of the network's costs. Lower is better. {basis}Intervals are 95%, "
        f"from runs that no fit used."
    )
    whole = Part(
        rows=table(results), notes=[*alike(results), *footnotes(results), *briefing.method]
    )
    sections.append(Section("The comparison", note, [charts.comparison(results)], [whole]))
    return page_of(network.name, briefing.decision, sections, command)
