"""``enkfbook build``, on books of one notebook."""

import json
import os
import signal
import subprocess
import sys
import time

import nbformat
import pytest

from enkfbook.notebook import building, caching, contents, copying, running
from enkfbook.notebook.cli import main

COUNT_RUNS = "print(open('../runs', 'a').write('x'))"


@pytest.fixture
def book(tmp_path):
    folder = tmp_path / "course [2026]"
    folder.mkdir()
    (folder / "_config.yml").write_bytes(
        (copying.source() / "_config.yml").read_bytes()
    )
    (folder / "_toc.yml").write_text(
        "format: jb-book\nroot: front\nchapters:\n- file: one\n"
    )
    (folder / "front.md").write_text("# Front\n\n<!-- scoreboard -->\n")
    (folder / "notes.md").write_text("# Not in the contents\n")
    write(folder)
    return folder


def write(book, *sources, prose="# One", tags=()):
    new = nbformat.v4
    code = [new.new_code_cell(s, metadata={"tags": [*tags]}) for s in sources]
    notebook = new.new_notebook(cells=[new.new_markdown_cell(prose), *code])
    nbformat.write(notebook, book / "one.ipynb")


def page(book, name):
    return (book / "_build" / "html" / f"{name}.html").read_text("utf-8")


def runs(book):
    return len((book.parent / "runs").read_text())


def test_prose_reaches_the_page_without_a_run_and_code_with_one(book, capsys):
    claim = (
        "from enkfbook import notebook as nb\nclaims = nb.Claims()\n"
        "claims.number('Two is ' + '{}', 2, 3, tolerance=0)\nclaims.show()"
    )
    write(book, COUNT_RUNS, claim.format("three"))
    before = (book / "one.ipynb").read_bytes()
    assert main(["build", str(book)]) == 0
    assert str(book / "_build" / "html") in capsys.readouterr().out
    assert (book / "one.ipynb").read_bytes() == before

    write(book, COUNT_RUNS, claim.format("three"), prose="# One\n\nA comma")
    assert main(["build", str(book)]) == 0
    assert "mybinder" not in page(book, "one")
    assert "A comma" in page(book, "one") and runs(book) == 1
    assert "Two is three" in page(book, "one")
    assert "Two is three" in page(book, "front")

    write(book, COUNT_RUNS, claim.format("four"))
    assert main(["build", str(book)]) == 0
    assert "Two is four" in page(book, "front") and runs(book) == 2


def test_what_makes_a_notebook_run_again(book, monkeypatch):
    def execute(notebook, *_):
        notebook.metadata.language_info = {"name": "python"}

    def ran(around="", force=False):
        path, pages = book / "one.ipynb", [book / "front.md"]
        return caching.update(path, copy, around, force=force, pages=pages)

    monkeypatch.setattr(running, "execute", execute)
    copy = book / "_build" / "one.ipynb"
    write(book, "1")
    assert [ran(), ran(), ran(force=True)] == [True, False, True]
    assert [ran("another environment"), ran()] == [True, True]
    write(book, "1", tags=["hide-input"])
    assert not ran()
    assert running.load(copy).cells[1].metadata.tags == ["hide-input"]
    write(book, "1", tags=["skip-execution"])
    assert ran()
    (book / "log.csv").write_text("1")
    assert [ran(), ran()] == [True, False]
    copy.write_text("cut sh")
    assert ran()
    (book / "shared.ipynb").write_text("not a page, so perhaps for %run")
    assert ran()
    (book / "front.md").write_text("# A page")
    assert not ran()
    write(book, "open('front.md')")
    assert ran()
    (book / "front.md").write_text("# A page that the code reads")
    assert ran()


def test_a_skipped_cell_shows_what_was_last_run_by_hand(book, monkeypatch):
    monkeypatch.setattr(running, "execute", lambda *_: None)
    write(book, "rig()", tags=["skip-execution"])
    path, copy = book / "one.ipynb", book / "_build" / "one.ipynb"
    notebook = running.load(path)
    notebook.metadata.language_info = {"name": "python"}
    for text, runs in [("old", True), ("new", False)]:
        notebook.cells[1].outputs = [
            nbformat.v4.new_output("stream", text=text)
        ]
        running.save(notebook, path)
        assert caching.update(path, copy, "", force=False) == runs
        assert running.load(copy).cells[1].outputs[0].text == text


def test_the_environment_is_the_package_and_what_is_installed(
    tmp_path, monkeypatch
):
    monkeypatch.setattr(caching, "__file__", str(tmp_path / "a" / "b.py"))
    monkeypatch.syspath_prepend(tmp_path)
    seen = [caching.environment(), caching.environment()]
    (tmp_path / "method.py").write_text("gain = 1")
    seen.append(caching.environment())
    (tmp_path / "new-1.dist-info").mkdir()
    (tmp_path / "new-1.dist-info/METADATA").write_text("Name: new\nVersion: 1")
    os.utime(tmp_path, (0, 0))  # the folder's listing is cached by its date
    seen.append(caching.environment())
    assert seen[0] == seen[1] and len(set(seen)) == 3


def test_a_failing_cell_fails_the_build_and_stops_the_others(book, capsys):
    with (book / "_toc.yml").open("a") as toc:
        toc.write("- file: two\n")
    wait = "while not os.path.exists('{}'): time.sleep(0.1)"
    write(book, "import os, time\nos.mkdir('begun')", wait.format("never"))
    (book / "one.ipynb").rename(book / "two.ipynb")
    write(book, "import os, time", wait.format("begun"), "1 / 0")
    assert main(["build", "--jobs", "2", str(book)]) == 1
    assert "ZeroDivisionError" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("jobs", "order"), [("1", ["one", "two"]), ("2", ["two", "one"])]
)
def test_side_by_side_the_most_code_starts_first(
    book, monkeypatch, jobs, order
):
    with (book / "_toc.yml").open("a") as toc:
        toc.write("- file: two\n")
    write(book, "1", "2")
    (book / "one.ipynb").rename(book / "two.ipynb")
    write(book, "1", prose="# One\n\nWith more prose")
    started = []
    monkeypatch.setattr(
        running, "together", lambda tasks, _: [t() for t in tasks]
    )
    monkeypatch.setattr(
        caching,
        "update",
        lambda path, *_, **__: started.append(path.stem) or 1,
    )
    monkeypatch.setattr(building, "_render", lambda *_: book)
    assert main(["build", "--jobs", jobs, str(book)]) == 0
    assert started == order


def test_a_link_that_another_page_breaks_fails_every_build(book, capsys):
    (book / "front.md").write_text("# Front\n\n[there](one.ipynb#old)\n")
    write(book, prose="# One\n\n## Old")
    assert main(["build", "--stored", str(book)]) == 0
    write(book, prose="# One\n\n## New")
    for _ in range(2):
        assert main(["build", "--stored", str(book)]) == 1
        assert "old" in capsys.readouterr().err


def test_a_kernelspec_of_the_users_is_not_used(book, monkeypatch):
    spec = book / "kernels" / "python3" / "kernel.json"
    spec.parent.mkdir(parents=True)
    other = {"argv": ["another-python"], "display_name": "", "language": ""}
    spec.write_text(json.dumps(other))
    monkeypatch.setenv("JUPYTER_PATH", str(book))
    write(book, "import sys; print(sys.executable)")
    notebook = running.load(book / "one.ipynb")
    running.execute(notebook, book / "one.ipynb", "stored")
    assert notebook.cells[1].outputs[0].text.strip() == sys.executable


@pytest.mark.parametrize("flags", [[], ["--stored"]])
@pytest.mark.parametrize(
    "text",
    [b"{}", b"", b"[]", b"\xff\xfe", b'{"nbformat": 4, "cells": [{}]}'],
)
def test_what_is_not_a_notebook_gets_one_line(book, capsys, flags, text):
    (book / "one.ipynb").write_bytes(text)
    assert main(["build", *flags, str(book)]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert "one.ipynb is not a notebook" in line


def start(book, **variables):
    program = "from enkfbook.notebook.cli import main; exit(main())"
    return subprocess.Popen(
        [sys.executable, "-c", program, "build", book],
        env=os.environ | variables,
        stderr=subprocess.PIPE,
        text=True,
        # A test run in the background would hand down a deaf ear.
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )


def test_a_bad_number_of_workers_gets_one_line(book):
    (line,) = start(book, ENKFBOOK_WORKERS="two").communicate()[1].splitlines()
    assert "ENKFBOOK_WORKERS is 'two'" in line


def test_ctrl_c_gets_one_line_and_leaves_no_kernel(book):
    write(
        book,
        "import os, time\nos.mkdir(f'kernel-{os.getpid()}')\ntime.sleep(300)",
    )
    process = start(book)
    while not (marks := list(book.glob("kernel-*"))):
        assert process.poll() is None
        time.sleep(0.1)
    process.send_signal(signal.SIGINT)
    (line,) = process.communicate(timeout=100)[1].splitlines()
    assert "interrupted" in line and process.returncode == 130
    with pytest.raises(ProcessLookupError):
        os.kill(int(marks[0].name.removeprefix("kernel-")), 0)


def test_the_contents_may_list_pages_by_a_pattern(book):
    (book / "_toc.yml").write_text(
        "format: jb-book\nroot: front\nchapters:\n- glob: '[no]*'\n"
    )
    names = [path.name for path in contents.pages(book)]
    assert names == ["front.md", "notes.md", "one.ipynb"]
