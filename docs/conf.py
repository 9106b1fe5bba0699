"""Build the manual's site: ``make docs``.

The source folder is the repository, so that a relative link means the same on the site as in a
Markdown viewer. What only Sphinx understands is added here, and the pages stay plain Markdown.
"""

import inspect
import re
from collections.abc import Iterator
from importlib import import_module
from pathlib import Path

from sphinx.application import Sphinx

import mrakit

DOCS = Path(__file__).parent
SUBMODULES = "datasets diagnostics exceptions io metrics model_selection moments plotting theory"
MODULES = ["mrakit", *(f"mrakit.{name}" for name in SUBMODULES.split())]
#: The pages whose sidebar lists the pages that their tables and lists link to.
SECTIONS = ["guides", "recipes/index", "gallery", "reference", "figures/index"]

project, release, copyright = "mrakit", mrakit.__version__, "the mrakit developers"
extensions = ["sphinx.ext.autodoc", "sphinx.ext.autosummary", "numpydoc", "myst_nb"]
root_doc = "docs/index"
include_patterns = ["docs/**", "notebooks/*.ipynb", "CONTRIBUTING.md"]
exclude_patterns = [".*", "build", "docs/_build", "**/.ipynb_checkpoints"]

default_role = "code"
autodoc_typehints = "none"
autosummary_generate = False
numpydoc_class_members_toctree = False
numpydoc_show_class_members = False
toc_object_entries_show_parents = "hide"
myst_heading_anchors = 3
nb_merge_streams = True
nb_execution_mode = "off"  # The notebooks are stored with their outputs, and the tests run them.

html_theme, html_title = "pydata_sphinx_theme", "mrakit"
html_static_path, html_css_files = ["_static"], ["manual.css"]
html_show_sourcelink = html_copy_source = False
html_sidebars = {"docs/index": [], "docs/troubleshooting": []}
html_theme_options = {"header_links_before_dropdown": 6, "navigation_depth": 1}

#: What scikit-learn's base classes and ``tuple`` add, which their own manuals describe.
_INHERITED = (
    "get_metadata_routing, get_params, set_params, set_output, set_fit_request, "
    "set_partial_fit_request, set_score_request, set_transform_request, set_predict_request, "
    "set_predict_proba_request, count, index"
)


def public_names() -> Iterator[tuple[str, str, object]]:
    """Yield the module, name and value of each public class and function."""
    for path in MODULES:
        module = import_module(path)
        for name in module.__all__:
            if callable(value := getattr(module, name)):
                yield path, name, value


def write_reference(app: Sphinx) -> None:
    """Write a page for each public name, which autodoc fills from its docstring."""
    folder = DOCS / "generated"
    folder.mkdir(exist_ok=True)
    for stale in folder.glob("*.rst"):
        stale.unlink()
    for module, name, value in public_names():
        kind = "class" if inspect.isclass(value) else "function"
        lines = [name, "=" * len(name), "", f".. auto{kind}:: {module}.{name}"]
        if kind == "class" and not issubclass(value, Warning):
            hidden = [_INHERITED, *getattr(value, "_fields", ())]
            lines += ["   :members:", "   :inherited-members:"]
            lines += [f"   :exclude-members: {', '.join(hidden)}"]
        (folder / f"{module}.{name}.rst").write_text("\n".join([*lines, ""]), encoding="utf-8")


def add_navigation(app: Sphinx, name: str, source: list[str]) -> None:
    """Give a page its table of contents, and link the public names in it to their pages."""
    page, children = name.removeprefix("docs/"), []
    if app.env.doc2path(name).suffix != ".md":
        return
    if page == "index":
        children = ["recipes/index", "guides", "troubleshooting", *SECTIONS[2:]]
    elif page in SECTIONS:
        children = re.findall(r"^(?:\| |- )\[[^]]+\]\(([^)#]+)\.(?:md|ipynb)\)", source[0], re.M)
    elif page == "api":
        children = [f"generated/{module}.{each}" for module, each, _ in public_names()]
    source[0] = _with_links(source[0])
    if children:
        source[0] += "\n".join(["\n```{toctree}", ":hidden:", "", *children, "```\n"])


def _with_links(text: str) -> str:
    pages = {name: f"/docs/generated/{module}.{name}.rst" for module, name, _ in public_names()}

    def link(match: re.Match[str]) -> str:
        return f"[{match[0]}]({pages[match[1]]})" if match[1] in pages else match[0]

    # Fenced code, headings and links are matched too, so that what is inside them is left alone.
    pattern = r"^```(?s:.*?)^```|^#.*|\[[^]\n]*\]\(|`(\w+)(?:\([^`\n]*\))?`|`[^`\n]*`"
    return re.sub(pattern, link, text, flags=re.M)


def write_entrance(app: Sphinx, error: Exception | None) -> None:
    """Send a reader from the top of the site to its first page."""
    if error is None:
        page = f'<!doctype html><meta http-equiv="refresh" content="0; url={root_doc}.html">\n'
        (Path(app.outdir) / "index.html").write_text(page, encoding="utf-8")


def setup(app: Sphinx) -> None:
    """Connect the hooks above."""
    app.connect("builder-inited", write_reference)
    app.connect("source-read", add_navigation)
    app.connect("build-finished", write_entrance)
