"""Run a notebook again only if something that it depends on has changed.

The cache is the executed notebook itself, which the site is built from,
with a digest in its metadata. jupyter-cache does not fit: it knows nothing
of the package or the environment, and gives back a cell's old tags.
"""

import hashlib
import sys
from collections.abc import Collection
from importlib import metadata
from pathlib import Path
from typing import Any

from . import running
from .contents import BuildError
from .copying import CONFIGURATION

_KEY = "enkfbook_digest"
_TAGS_THAT_RUN = {"skip-execution", "raises-exception"}


def digest(*parts: Any) -> str:
    """A short name for the contents of ``parts``."""
    return hashlib.sha256(repr(parts).encode()).hexdigest()


def environment() -> str:
    """A digest of the package's code, Python and every installed version."""
    package = Path(__file__).parents[1]
    code = [path.read_bytes() for path in sorted(package.rglob("*.py"))]
    installed = {f"{d.name} {d.version}" for d in metadata.distributions()}
    return digest(code, sorted(installed), sys.version, sys.executable)


def update(
    path: Path,
    target: Path,
    around: str,
    *,
    force: bool,
    pages: Collection[Path] = (),
) -> bool:
    """Bring the executed copy ``target`` up to date; say if it had to run.

    ``around`` is the digest of the :func:`environment`. Every file beside
    the notebook is an input, but for ``pages`` that its code does not name.
    """
    notebook = running.load(path)
    code = [(cell.source, _run_tags(cell)) for cell in code_cells(notebook)]
    unused = [page for page in pages if page.name not in repr(code)]
    key = digest(around, code, _neighbours(path, unused))
    earlier = None if force else _cached(target, key)
    if earlier is None:
        target.unlink(missing_ok=True)  # if the run fails, nothing is reused
        running.execute(notebook, path, "site")
    else:
        pairs = zip(code_cells(notebook), code_cells(earlier), strict=True)
        for cell, run in pairs:
            if "skip-execution" not in _run_tags(cell):
                cell.outputs = run.outputs
                cell.execution_count = run.execution_count
        notebook.metadata.language_info = earlier.metadata.language_info
        notebook.metadata.pop("widgets", None)
    notebook.metadata[_KEY] = key
    running.save(notebook, target)
    return earlier is None


def code_cells(notebook: Any) -> list[Any]:
    """The cells that run."""
    return [cell for cell in notebook.cells if cell.cell_type == "code"]


def _run_tags(cell: Any) -> list[str]:
    return sorted(_TAGS_THAT_RUN & {*cell.metadata.get("tags", [])})


def _neighbours(path: Path, unused: list[Path]) -> list[tuple[str, str]]:
    """The files beside a notebook that it may import or read."""
    found = []
    for file in sorted(path.parent.iterdir()):
        ignored = file in (path, *unused) or file.name in CONFIGURATION
        if file.is_file() and not ignored and not file.name.startswith("."):
            with file.open("rb") as contents:
                hashed = hashlib.file_digest(contents, "sha256")
            found.append((file.name, hashed.hexdigest()))
    return found


def _cached(target: Path, key: str) -> Any:
    try:
        earlier = running.load(target)
    except (BuildError, FileNotFoundError):
        return None
    return earlier if earlier.metadata.get(_KEY) == key else None
