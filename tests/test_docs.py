import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
WHOLE_FITS = {"own-model.md": pytest.mark.long}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_resolve(page):
    for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text(encoding="utf-8")):
        assert (page.parent / target).exists(), target


@pytest.mark.parametrize(
    "page",
    [pytest.param(page, id=page.name, marks=WHOLE_FITS.get(page.name, ())) for page in PAGES],
)
def test_examples_run(page, run):
    """A YAML block is saved under the name in its first comment. `console` blocks are run."""
    text, names = page.read_text(encoding="utf-8"), {"__name__": "example"}
    for language, code in re.findall(r"^```(\w+)\n(.*?)^```", text, re.DOTALL | re.MULTILINE):
        if language == "python":
            exec(compile(code, page.name, "exec"), names)
        elif language == "yaml" and code.startswith("# "):
            Path(code.split()[1]).write_text(code, encoding="utf-8")
        elif language == "console":
            for line in re.findall(r"^\$ alp-gym (.*)", code, re.MULTILINE):
                status, _, errors = run(line)
                assert status == 0, errors
