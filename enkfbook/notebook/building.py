"""Bring the notebooks' outputs up to date, and render the site."""

import os
import shutil
import subprocess
import sys
from functools import partial
from pathlib import Path

from .. import _environment
from . import caching, running
from .contents import BuildError, pages
from .copying import CONFIGURATION
from .extras import require

#: Tells the Sphinx extension where the executed notebooks are.
EXECUTED = "ENKFBOOK_EXECUTED"


def build(
    root: Path, *, stored: bool, force: bool = False, jobs: int = 1
) -> Path:
    """Build the site with warnings as errors, and return its front page.

    ``jobs`` notebooks run at a time. Their files are never changed.
    """
    for module in ("jupyter_book", "sphinx-mathjax-offline"):
        require(module)
    try:
        _environment.workers()
    except ValueError as error:
        raise BuildError(str(error)) from None
    listed = pages(root)
    notebooks = [page for page in listed if page.suffix == ".ipynb"]
    # Loading them all finds a broken one before the long runs.
    sizes = {page: _code_size(root / page) for page in notebooks}
    if jobs > 1:  # much code tends to run long, and should not start last
        notebooks.sort(key=lambda page: -sizes[page])
    around, executed = caching.environment(), root / "_build" / "executed"
    if not stored:
        files = [root / page for page in listed]
        update = partial(caching.update, force=force, pages=files)
        tasks = [
            partial(update, root / page, executed / page, around)
            for page in notebooks
        ]
        ran = sum(running.together(tasks, jobs))
        if ran < len(notebooks):
            print(f"{len(notebooks) - ran} notebook(s) did not need to run")
    return _render(root, None if stored else executed, around, force)


def _code_size(path: Path) -> int:
    cells = caching.code_cells(running.load(path))
    return sum(len(cell.source) for cell in cells)


def _render(
    root: Path, executed: Path | None, around: str, force: bool
) -> Path:
    """Parse the pages that changed; write all, to check every link."""
    site, parsed = root / "_build" / "html", root / "_build" / ".doctrees"
    settings = [(root / name).read_bytes() for name in CONFIGURATION]
    # Only a build that succeeds leaves this mark. After any other, Sphinx
    # would not repeat the warnings of the pages that it had already parsed.
    mark = parsed / caching.digest(around, settings)
    if force or not mark.exists():
        shutil.rmtree(parsed, ignore_errors=True)
    mark.unlink(missing_ok=True)
    shutil.rmtree(site, ignore_errors=True)
    command = "from jupyter_book.cli.main import main; main()"
    flags = ["--warningiserror", "--keep-going", "--quiet"]
    done = subprocess.run(
        [sys.executable, "-c", command, "build", str(root), *flags],
        env={**os.environ, EXECUTED: str(executed or ""), "NO_COLOR": "1"},
        capture_output=True,
        text=True,
        errors="replace",
    )
    if done.returncode:
        raise BuildError(f"the site did not build:\n{done.stderr}")
    mark.touch()
    return site / "index.html"
