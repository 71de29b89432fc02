"""The Sphinx extension that turns plain notebooks into the book's pages.

The notebooks hold only Markdown that Jupyter itself renders. What the
site adds (folds, alternative text, the scoreboard, the package's source)
is put in here, as each page is read.
"""

import gc
import glob
import os
import posixpath
import re
from pathlib import Path
from typing import Any

from docutils import nodes

from . import cells, folds, references
from .building import EXECUTED
from .caching import digest
from .cells import Json
from .claims import MIME
from .contents import pages
from .display import as_caption
from .scoreboard import scoreboard
from .sliders import STILL, WIDGET

SCOREBOARD = "<!-- scoreboard -->"
SOURCE = re.compile(r"^<!-- source: ([\w/]+\.py) -->$", re.MULTILINE)
#: The address of the book's repository, if it has one that Binder can reach.
REPOSITORY = "ENKFBOOK_REPOSITORY"
_NO_STILL = (
    "This slider was saved without its picture. Run the notebook to see it."
)


def setup(app: Any) -> Json:
    """Register with Sphinx."""
    gc.set_threshold(100_000)  # or a tenth of the time goes on collecting
    app.connect("config-inited", _configure)
    app.connect("env-get-outdated", _changed_pages)
    app.connect("source-read", _rewrite)
    app.connect("doctree-read", _keep_maths_as_written)
    app.connect("doctree-read", references.collect)
    app.connect("doctree-resolved", references.link)
    app.connect("html-page-context", _drop_thebe, priority=900)
    app.add_css_file("enkfbook.css")
    app.add_js_file("sliders.js")
    app.add_js_file("folds.js")
    return {"parallel_read_safe": True}


def _configure(app: Any, config: Any) -> None:
    """The settings that ``_config.yml`` cannot hold."""
    config.html_static_path.append(str(Path(__file__).parent / "static"))
    # Jupyter Book's own way fails in a folder with [ in its name.
    if config.external_toc_exclude_missing:
        listed = pages(Path(app.srcdir))
        config.include_patterns = [glob.escape(p.as_posix()) for p in listed]
    if address := os.environ.get(REPOSITORY):
        options = config.html_theme_options
        options.update(repository_url=address, repository_branch="HEAD")
        buttons = options.setdefault("launch_buttons", {})
        buttons["binderhub_url"] = "https://mybinder.org"
        buttons["notebook_interface"] = "jupyterlab"


def _changed_pages(app: Any, env: Any, *_: Any) -> list[str]:
    """Sphinx goes by the source's date, which knows nothing of outputs."""
    before = getattr(env, "enkfbook_digests", {})
    env.enkfbook_digests = {}
    for docname in env.found_docs:
        source = [Path(env.doc2path(docname)).read_text("utf-8", "replace")]
        _rewrite(app, docname, source)
        env.enkfbook_digests[docname] = digest(source)
    now = env.enkfbook_digests
    return [name for name in now if now[name] != before.get(name)]


def _keep_maths_as_written(app: Any, doctree: Any) -> None:
    """Sphinx would wrap a matrix in ``split``, which forbids a tag."""
    for node in doctree.findall(nodes.math_block):
        node[:] = [nodes.Text(rf"\[{node.astext()}\]")]
        node["nowrap"] = True


def _drop_thebe(
    app: Any, page: str, template: str, context: Json, doctree: Any
) -> None:
    """Thebe is not used, and its scripts raise an error on every page."""
    scripts = context.get("script_files", [])
    scripts[:] = [
        script
        for script in scripts
        if "thebe" not in f"{script.filename} {script.attributes}".lower()
    ]


def _rewrite(app: Any, docname: str, source: list[str]) -> None:
    root = Path(app.srcdir)
    outputs = Path(os.environ.get(EXECUTED) or root)
    if (root / f"{docname}.ipynb").is_file():
        notebook = cells.read(outputs / f"{docname}.ipynb")
        for cell in notebook["cells"]:
            _still_the_sliders(cell)
            _prepare_outputs(cell)
        if not any(WIDGET in data for data in cells.output_data(notebook)):
            notebook["metadata"].pop("widgets", None)  # it loads from the web
        source[0] = cells.dumps(folds.fold(notebook))
    elif SCOREBOARD in source[0].splitlines():
        notebooks = {
            posixpath.relpath(page.as_posix(), posixpath.dirname(docname)): (
                cells.read(outputs / page)
            )
            for page in pages(root)
            if page.suffix == ".ipynb"
        }
        source[0] = source[0].replace(SCOREBOARD, scoreboard(notebooks))
    else:
        source[0] = SOURCE.sub(_listing, source[0])


def _listing(marker: re.Match[str]) -> str:
    file = Path(__file__).parents[1] / marker[1]
    if not file.is_file():  # the page may be from an earlier release
        return f"This version of enkfbook has no file `{marker[1]}`."
    return f"````python\n{file.read_text('utf-8')}````"


def _still_the_sliders(cell: Json) -> None:
    """A slider saved from a live run has no kernel here: show its picture."""
    outputs = cell.get("outputs", [])
    for output in list(outputs):
        data = output.get("data", {})
        note = output.get("metadata", {}).get(STILL)
        text = "".join(data.get("text/plain", ""))
        if note or text.startswith("VBox(children=(SelectionSlider("):
            data.pop(WIDGET, None)
            shown = {"text/markdown": as_caption(note or _NO_STILL)}
            caption = dict(output_type="display_data", data=shown, metadata={})
            outputs.insert(outputs.index(output) + 1, caption)
            if not note:
                outputs.remove(output)


def _prepare_outputs(cell: Json) -> None:
    for output in cell.get("outputs", []):
        output.get("data", {}).pop(MIME, None)  # only the scoreboard's
        alt = output.get("metadata", {}).get("image/png", {}).get("alt")
        if alt:
            settings = cell["metadata"].setdefault("mystnb", {})
            settings.setdefault("image", {}).setdefault("alt", alt)
