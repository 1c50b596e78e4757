import ast
import functools
import graphlib
import inspect
import operator
import re
from dataclasses import fields
from pathlib import Path

import gymnasium as gym
import typer

import alp_gym
import planners
from alp_gym.events.table import EventTable
from planners import features, plots, studies
from planners.cli.main import app
from planners.studies.plan import Plan

ROOT = Path(__file__).parents[1]
LAYERS = [
    "alp_gym.support",
    "alp_gym.models alp_gym.exact",
    "alp_gym.events",
    "alp_gym.networks",
    "alp_gym.files alp_gym.tabular alp_gym.logs",
    "alp_gym.problems",
    "alp_gym.resolve",
    "alp_gym.policies",
    "alp_gym.simulate alp_gym.episodes",
    "alp_gym.envs alp_gym.heuristics alp_gym.evaluation",
    "alp_gym",
    "planners.values",
    "planners.common",
    "planners.features planners.gradient",
    "planners.dual planners.paper planners.exact planners.sb3 planners.primal planners.bound",
    "planners.loading planners.reporting",
    "planners.plots planners.studies",
    "planners",
    "planners.cli",
    "alp_gym_launcher",
]
"""A module may import from its own part, and from the layers before its own."""
CLASS_TESTS = {"heuristics/thresholds.py", "problems/base.py"}
"""A user's `rule` is checked, and problems compare."""
GRADIENT = {"values/ridges", "gradient/kernels", "gradient/paths", "gradient/control_variate"}
"""The planners' kernels, and the files that lay the table out for them."""
PROPERTIES = ["Comparison.best", "TabularModel.loss"]
RANKS = {part: rank for rank, layer in enumerate(LAYERS) for part in layer.split()}


@functools.cache
def nodes_of(path):
    """The statements and expressions of a file."""
    nodes = ast.walk(ast.parse(path.read_text(encoding="utf-8")))
    return [node for node in nodes if isinstance(node, ast.stmt | ast.expr | ast.pattern)]


def part_of(module):
    return max(
        (part for part in RANKS if f"{module}.".startswith(f"{part}.")), key=len, default=None
    )


def test_imports_go_one_way():
    wrong = []
    for path in [*ROOT.glob("alp_gym/**/*.py"), *ROOT.glob("planners/**/*.py")]:
        own = part_of(".".join(path.relative_to(ROOT).with_suffix("").parts))
        for node in nodes_of(path):
            if isinstance(node, ast.Import | ast.ImportFrom):
                prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
                parts = {part_of(prefix + alias.name) for alias in node.names} - {own, None}
                wrong += [(path.name, part) for part in parts if RANKS[part] >= RANKS[own]]
    assert not wrong


def imports_of(path):
    """The project's modules that a file imports, also for type checking alone."""
    for node in nodes_of(path):
        if isinstance(node, ast.ImportFrom):
            yield from (node.module, *(f"{node.module}.{alias.name}" for alias in node.names))


def test_no_modules_import_each_other_in_a_circle():
    paths = [*ROOT.glob("alp_gym/*/*.py"), *ROOT.glob("planners/*/**/*.py")]
    modules = {".".join(path.relative_to(ROOT).with_suffix("").parts): path for path in paths}
    graph = {name: set(imports_of(path)) & set(modules) for name, path in modules.items()}
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(modules)


def test_planners_see_a_network_only_where_they_speak_to_people():
    readers = {
        path.relative_to(ROOT).parts[1]
        for path in ROOT.glob("planners/**/*.py")
        if any(name.startswith("alp_gym.networks") for name in imports_of(path))
    }
    assert readers == {"cli", "reporting", "studies"}


def nodes_in(package):
    """Each node of a package's syntax trees, with its file."""
    paths = {path.relative_to(ROOT).as_posix(): path for path in ROOT.glob(f"{package}/**/*.py")}
    return [(name, node) for name, path in paths.items() for node in nodes_of(path)]


def names_in(node):
    return {getattr(part, "id", None) or getattr(part, "attr", None) for part in ast.walk(node)}


def called(node):
    return getattr(node.func, "id", None) if isinstance(node, ast.Call) else None


def classes_tested_by(node):
    """The names in `isinstance`, `issubclass`, `type(x) is ...` and a pattern of `match`."""
    if called(node) in ("isinstance", "issubclass"):
        return names_in(node.args[1])
    if isinstance(node, ast.Compare) and called(node.left) == "type":
        return names_in(node)
    return names_in(node.cls) if isinstance(node, ast.MatchClass) else set()


def test_no_code_asks_what_kind_of_model_or_policy_it_has():
    """It asks what they offer."""
    nodes, roots = nodes_in("alp_gym") + nodes_in("planners"), {"BaseModel", "Policy"}
    classes, kinds = [node for _, node in nodes if isinstance(node, ast.ClassDef)], set(roots)
    while more := {c.name for c in classes if any(names_in(b) & kinds for b in c.bases)} - kinds:
        kinds |= more
    kinds -= roots
    askers = {name for name, node in nodes if classes_tested_by(node) & kinds}
    assert askers <= {f"alp_gym/{name}" for name in CLASS_TESTS}


def test_planners_leave_the_arrays_of_the_table_of_events_to_kernels():
    """They ask the model. They may hand its table to a kernel."""

    def reads(node):
        if isinstance(node, ast.ImportFrom):
            return "matrices" in {node.module.rpartition(".")[2], *(a.name for a in node.names)}
        own = isinstance(node, ast.Attribute) and node.attr in EventTable._fields
        return own and ast.unparse(node.value).rpartition(".")[2] in ("table", "_table")

    readers = {name for name, node in nodes_in("planners") if reads(node)}
    assert readers <= {f"planners/{name}.py" for name in GRADIENT}


def signature(function):
    own = inspect.signature(function)
    bare = [p.replace(annotation=p.empty) for p in own.parameters.values() if p.name != "self"]
    return str(own.replace(parameters=bare, return_annotation=own.empty))


def public_surface():
    """Every name, signature, command, flag and environment ID, a line each."""
    hidden = {
        "act",
        "pairs",
        "restore",
        "usual_states",
        "require_decisions",
        "compiled_form",
        "plain_form",
        "changes_its_mind",
        "policies_by_step",
        "to_record",
        "from_record",
        "rows",
        "columns",
        "draw",
        "on_hand",
        "period",
    }
    yield from (f"planners.studies {f.name}={f.default!r}" for f in fields(Plan) if f.kw_only)
    parts = alp_gym.heuristics, alp_gym.problems, features, plots, studies
    for module in (alp_gym, planners, *parts):
        for name in module.__all__:
            if not callable(value := getattr(module, name)):
                continue
            yield f"{module.__name__}.{name}{signature(value)}"
            for member in vars(value) if isinstance(value, type) else ():
                exposed = member not in hidden or value is features.Features
                if member[0] != "_" and exposed and callable(getattr(value, member)):
                    yield f"{module.__name__}.{name}.{member}{signature(getattr(value, member))}"
    yield from (f"alp_gym.{path}" for path in PROPERTIES if operator.attrgetter(path)(alp_gym))
    yield from (f"alp-gym {flag}" for p in typer.main.get_command(app).params for flag in p.opts)
    for name, command in typer.main.get_command(app).commands.items():
        yield from (
            f"alp-gym {name} {flag}" for p in command.params for flag in p.opts + p.secondary_opts
        )
    for name, spec in gym.registry.items():
        if str(spec.entry_point).startswith("alp_gym"):
            yield f"{name}{signature(gym.envs.registration.load_env_creator(spec.entry_point))}"


def extends(line, earlier):
    """Whether a signature is an earlier one with more arguments, all optional.

    New ones stand after those that may be given by position. Keywords may be in any order.
    """
    (name, _, new), (same, _, old) = (text[:-1].partition("(") for text in (line, earlier))
    (new, _, new_keywords), (old, _, old_keywords) = new.partition("*, "), old.partition("*, ")
    by_position, before = (re.findall(r"\w+(?:=(?:\(.*?\)|[^,]*))?", text) for text in (new, old))
    keywords, kept = (set(text.split(", ")) - {""} for text in (new_keywords, old_keywords))
    added = [*by_position[len(before) :], *(keywords - kept)]
    in_place = name == same and by_position[: len(before)] == before and kept <= keywords
    return in_place and all("=" in argument for argument in added)


def test_the_public_surface_is_the_pinned_one():
    """The file only grows: a signature that gains optional arguments gets a line of its own."""
    pinned = (ROOT / "tests/data/public-surface.txt").read_text().splitlines()
    present = set(public_surface())
    assert not present - set(pinned)
    assert not [old for old in set(pinned) - present if not any(extends(n, old) for n in present)]
