"""The `alp-gym` command's entry point, which checks that `planners` is alp-gym's own.

Another distribution also installs a top-level `planners`, and a user's `planners.py` can hide ours.
This module stands outside both of our packages, because `planners` may be the wrong one, and
`alp_gym` imports the numerical libraries, which `--help` should not wait for.
"""

import gc
import sys
from importlib import metadata, util
from pathlib import Path

_OUR_FIRST_WORDS = b'"""The planners of alp-gym'
_APART = "install alp-gym in a virtual environment of its own"


def _rivals() -> list[str]:
    """The other installed distributions that list a top-level `planners` among their files."""
    names = set()
    for distribution in metadata.distributions():
        files = "\n" + (distribution.read_text("RECORD") or "")
        if "\nplanners/" in files or "\nplanners.py," in files:
            names.add(distribution.name)
    return sorted(names - {"alp-gym"})


def _fault() -> str | None:
    """Why `import planners` would not give our package. A foreign one is read, and never run."""
    spec = util.find_spec("planners")
    if spec is None or spec.origin is None:
        return (
            "alp-gym's package 'planners' is missing or incomplete, as happens when another "
            "distribution with a package of that name is uninstalled; reinstall alp-gym"
        )
    found = Path(spec.origin)
    if found.is_file() and found.read_bytes().startswith(_OUR_FIRST_WORDS):
        return None
    if found == Path(__file__).parent / "planners" / "__init__.py":
        return f"another distribution has overwritten alp-gym's package 'planners'; {_APART}"
    return (
        f"{found} hides alp-gym's package 'planners'; rename it, take its folder off "
        f"PYTHONPATH, or {_APART}"
    )


def main() -> int:
    """Run the command line, or say what clashes with it and return the status 2."""
    if rivals := _rivals():
        sys.stderr.write(
            f"alp-gym: warning: a package named 'planners' is installed both by alp-gym and by "
            f"{', '.join(rivals)}, and only one of them can work; {_APART}\n"
        )
    if fault := _fault():
        sys.stderr.write(f"alp-gym: error: {fault}\n")
        return 2
    gc.set_threshold(10_000)  # the imports make many objects that live on, and few are garbage
    from planners.cli.main import main as run

    return run()
