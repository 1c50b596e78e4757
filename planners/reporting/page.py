"""The report: one HTML page, which has no scripts and loads nothing from elsewhere."""

import io
import platform
import warnings
from html import escape
from importlib import metadata

import matplotlib
from matplotlib.figure import Figure

import alp_gym
from alp_gym.evaluation.comparison import Comparison, table
from alp_gym.evaluation.results import Evaluation
from alp_gym.networks.deadlock import deadlock_warning
from alp_gym.networks.description import streams
from alp_gym.networks.model import NetworkModel
from alp_gym.policies.base import Policy
from alp_gym.support.text import html_table, printable
from planners.reporting import charts, diagram, maps, summary
from planners.reporting.handover import Behaviour

_HEAD = """<!doctype html><html lang="en"><head><meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy"
 content="default-src 'none'; style-src 'unsafe-inline'; img-src data:">
<link rel="icon" href="data:,"><style>
body { font: 16px/1.5 system-ui, sans-serif; color: #1a1a1a; background: white; margin: auto;
  max-width: 72rem; padding: 1rem; overflow-wrap: anywhere }
h1 { font-size: 1.5rem; line-height: 1.3 }
h2 { font-size: 1.15rem; margin: 2rem 0 .3rem; border-top: 1px solid #ddd; padding-top: 1rem }
p { max-width: 46rem }
.figures { display: flex; flex-wrap: wrap; gap: 1rem; align-items: start }
figure { margin: 0; flex: 0 1 23rem } svg { width: 100%; height: auto }
.table { overflow-x: auto; margin-bottom: 1rem }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; overflow-wrap: normal }
th, td { padding: .3rem .6rem; text-align: right; white-space: nowrap;
  border-bottom: 1px solid #ddd }
thead th, th:first-child { white-space: normal } th:first-child { text-align: left }
pre { white-space: pre-wrap; background: #f3f3f3; padding: .7rem }
@media (max-width: 30rem) { h1 { font-size: 1.2rem }
  th, td { padding: .2rem .3rem; font-size: .8rem } }
</style>"""


def _text(text: str) -> str:
    return escape(printable(text))


def _figure(figure: Figure, title: str) -> str:
    """Inline SVG whose text stays text, so that the browser finds a font for any script."""
    image = io.StringIO()
    no_metadata = dict.fromkeys(("Creator", "Date", "Format", "Type"))
    with matplotlib.rc_context({"svg.fonttype": "none"}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(image, format="svg", metadata=no_metadata)
    document = image.getvalue()
    svg = document[document.index("<svg") :]
    return f'<figure role="img" aria-label="{_text(title)}">{svg}</figure>'


def _section(title: str, note: str, figures: list[Figure], table: str = "") -> str:
    drawn = "".join(_figure(figure, title) for figure in figures)
    return f'<h2>{_text(title)}</h2><p>{_text(note)}</p>{table}<div class="figures">{drawn}</div>'


def _versions() -> str:
    libraries = ("numpy", "scipy", "numba", "gymnasium")
    listed = ", ".join(f"{library} {metadata.version(library)}" for library in libraries)
    return f"alp-gym {alp_gym.__version__}, Python {platform.python_version()}, {listed}."


def _sections_on_behaviour(
    model: NetworkModel, result: Evaluation, name: str, policy: Policy
) -> list[str]:
    behaviour, sections = Behaviour.simulate(model, policy), []
    kinds = {control.kind for control in model.layout.controls}
    if figures := maps.draw_maps(behaviour):
        title = "What each server does" if kinds == {"serve"} else "What is decided"
        note = f"The most frequent choice under {name}. Colours fade where the network rarely goes."
        if model.table.instants is not None:
            note += (
                " Only moments of choice count, and what the axes do not show, such as a breakdown "
                "or a set-up, is averaged out."
            )
        sections.append(_section(title, note, figures))
    sections.append(_section("Queue lengths", f"Under {name}.", maps.draw_queue_lengths(behaviour)))
    if "serve" in kinds:
        note = f"Under {name}."
        if model.table.instants is not None:
            note += " A server is not busy while it is down, blocked or setting up."
        sections.append(_section("Utilisation", note, [charts.utilisation(model, result)]))
    return sections


def render_page(
    model: NetworkModel,
    results: Comparison,
    name: str,
    policy: Policy,
    verdict: str,
    bound_note: str,
    command: str,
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
    """
    network = model.network
    warning = deadlock_warning(network)
    sections = [
        _section(
            "The network",
            f"{summary.headline(network)}. {diagram.caption(network)}"
            + (f" Warning: {warning}." if warning else ""),
            [diagram.network(model)],
        ),
        _section(
            "The comparison",
            f"Lower is better. Intervals are 95%, from runs that no fit used. {bound_note}",
            [charts.comparison(results)],
            f'<div class="table">{html_table(table(results))}</div>',
        ),
    ]
    if policy.report and policy.report.history:
        note = "Rounds explore, so the returned policy can beat them all."
        sections.append(_section("The fit", note, [charts.learning_curve(policy)]))
    if not results[name].deadlocked:  # a deadlock leaves no shares of time to show
        sections += _sections_on_behaviour(model, results[name], name, policy)
    if streams(network):
        note = "From arrival until a job leaves or is dropped, so dropping jobs shortens it."
        sections.append(_section("Time in system", note, [charts.time_in_system(results)]))
    return (
        f"{_HEAD}<title>{_text(model.network.name)}</title></head><body>"
        f"<h1>{_text(verdict)}</h1>{''.join(sections)}<h2>To repeat this</h2>"
        f"<pre>{_text(command)}</pre><p>{_text(_versions())}</p></body></html>\n"
    )
