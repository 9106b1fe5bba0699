"""The README and the manual: examples run, links lead somewhere, and the guides stay short."""

import re
import sys
from importlib import import_module
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
DOCS = ROOT / "docs"
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted(DOCS.glob("*.md"))]
PAGES += sorted([*DOCS.glob("recipes/*.md"), *DOCS.glob("figures/*.md")])
EXAMPLE = re.compile(r"(?<!<!-- not run -->\n)^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)
LINK = re.compile(r"\]\((?!http)([^)#\s]*)#?([^)\s]*)\)")
SUBMODULES = "datasets diagnostics exceptions io metrics model_selection moments plotting theory"
MODULES = ["mrakit", *(f"mrakit.{name}" for name in SUBMODULES.split())]
MOST_WORDS = 10_000


def name_of(page):
    return page.relative_to(ROOT).as_posix()


def text_of(page):
    return page.read_text(encoding="utf-8")


def linked_from(page):
    return {(page.parent / path).resolve() for path, _ in LINK.findall(text_of(page)) if path}


@pytest.mark.parametrize("page", [p for p in PAGES if EXAMPLE.search(text_of(p))], ids=name_of)
def test_a_pages_examples_run_from_top_to_bottom_without_a_warning(page, tmp_path, monkeypatch):
    code = "\n".join(EXAMPLE.findall(text_of(page)))
    if "plotting" in code:
        pytest.importorskip("matplotlib").use("Agg")
    monkeypatch.setenv("MRAKIT_BACKEND", "numpy")  # So few rows do not repay compiling.
    monkeypatch.chdir(tmp_path)
    try:
        exec(compile(code, name_of(page), "exec"), {"__name__": "example"})
    finally:
        if pyplot := sys.modules.get("matplotlib.pyplot"):
            pyplot.close("all")


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_links_lead_to_files_and_headings(page):
    for path, anchor in LINK.findall(text_of(page)):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", text_of(target).lower(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", each).replace(" ", "-") for each in headings]


def test_every_page_and_notebook_is_two_links_from_the_readme():
    near = {page for page in linked_from(PAGES[0]) if page.suffix == ".md"}
    reached = near.union(*map(linked_from, near))
    everything = [*PAGES[1:], *ROOT.glob("notebooks/*.ipynb")]
    assert [name_of(page) for page in everything if page.resolve() not in reached] == []


def test_the_guides_stay_short():
    """Every page counts, code and all, unless it is part of the reference or the measurements."""
    exempt = linked_from(DOCS / "reference.md") | linked_from(DOCS / "figures" / "index.md")
    guides = [page for page in PAGES[1:] if page.resolve() not in exempt]
    words = [word for page in guides for word in text_of(page).split() if re.search(r"\w", word)]
    assert len(words) <= MOST_WORDS


@pytest.mark.parametrize("module", MODULES)
def test_every_public_name_is_in_the_reference_and_has_an_example(module):
    reference, module = text_of(DOCS / "api.md"), import_module(module)
    for name in module.__all__:
        assert f"\n| `{name}` |" in reference, name
        if callable(value := getattr(module, name)):
            assert ">>> " in value.__doc__, name
