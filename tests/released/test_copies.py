"""A copy of the book that a release wrote still builds, whole.

``copy-1.zip`` is format 1, all that ``enkfbook copy`` wrote at a8d2237.
``copy-2.zip`` is from bda358c, and ``copy-3.zip`` from 31ed1e8. Each picture
is replaced by a blank one to save space.
"""

import re
import shutil
from pathlib import Path

import pytest

from enkfbook.notebook import cells, claims
from enkfbook.notebook.cli import main


@pytest.mark.parametrize("version", [1, 2, 3])
def test_a_copy_builds_with_its_tags_and_claims(tmp_path, version):
    archive = Path(__file__).with_name(f"copy-{version}.zip")
    shutil.unpack_archive(archive, tmp_path)
    files = {path: path.read_bytes() for path in tmp_path.rglob("*.*")}
    assert main(["build", "--stored", str(tmp_path)]) == 0
    assert all(path.read_bytes() == data for path, data in files.items())

    site = tmp_path / "_build" / "html"
    front = (site / "book" / "index.html").read_text("utf-8")
    counted = [int(n) for n in re.findall(r"<td><p>(\d+)</p></td>", front)]
    stored = []
    for path in (path for path in files if path.suffix == ".ipynb"):
        notebook = cells.read(path)
        name = path.relative_to(tmp_path).with_suffix(".html")
        html = (site / name).read_text("utf-8")
        tags = [
            tag
            for cell in notebook["cells"]
            for tag in cell["metadata"].get("tags", [])
        ]
        solutions = cells.replace_runs(
            notebook, "solution", lambda run: [None]
        )
        outputs = list(cells.output_data(notebook))
        verdicts = [
            row["verdict"]
            for data in outputs
            for row in data.get(claims.MIME, {}).get("claims", [])
        ]
        assert html.count("Show code<") == tags.count("hide-input")
        assert ('"enkf-optional"' in html) == ("optional" in tags)
        assert html.count('"enkf-solution"') == solutions["cells"].count(None)
        assert html.count("/_images/") >= sum(
            "image/png" in d for d in outputs
        )
        assert html.count("reproduced</strong>") >= verdicts.count(
            "reproduced"
        )
        stored += verdicts
    totals = [sum(counted[column::3]) for column in range(3)]
    words = zip(claims.VERDICTS, claims.OWN_VERDICTS, strict=True)
    assert totals == [stored.count(a) + stored.count(b) for a, b in words]
    assert all(totals)
