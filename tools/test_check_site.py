"""The site check has to notice each fault. This needs Chromium."""

import socket
from pathlib import Path

import pytest
from browser import open_site
from check_site import check

from enkfbook.notebook import site

FAULTS = {
    "script error": "<script>missing()</script>",
    "broken link to nowhere": '<a href="nowhere.html">there</a>',
    "broken link to index.html#gone": '<a href="index.html#gone">there</a>',
    "broken image": '<img alt="a picture" src="gone.png">',
    "no alternative text": '<img src="gone.png">',
    "unrendered maths: x": '<span class="math">x</span>',
    "unrendered maths: $y$": "<p>$y$</p>",
    "a slider": '<div class="enkf-explore"><input type="range"></div>',
    "a play button": (
        '<div class="enkf-explore"><button>Play</button>'
        '<label><input type="range"></label></div>'
    ),
    "an optional part": '<details class="enkf-optional"><summary>S</summary>',
    "too heavy": f"<!-- {'x' * 3_000_000} -->",
    "a solution": '<details class="enkf-solution"><summary>S</summary>',
    "an equation is cut off": (
        '<div class="math" style="overflow: auto">'
        '<mjx-container style="display: block; width: 1500px">x'
    ),
    "scrolls sideways": '<p style="width: 900px">wide</p>',
}


def test_each_fault_is_reported_and_a_sound_page_passes(tmp_path):
    (tmp_path / "index.html").write_text("<article>Sound</article>")
    for i, html in enumerate(FAULTS.values()):
        (tmp_path / f"{i}.html").write_text(f"<article>{html}</article>")
    found = check(tmp_path)
    assert found["index.html"] == []
    for i, fault in enumerate(FAULTS):
        assert any(text.startswith(fault) for text in found[f"{i}.html"]), (
            fault
        )


def test_an_outside_request_is_reported_and_blocked(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as outside:
        url = f"http://127.0.0.1:{outside.getsockname()[1]}/a.js"
        (tmp_path / "index.html").write_text(f'<script src="{url}"></script>')
        assert check(tmp_path) == {"index.html": [f"outside request to {url}"]}
        outside.setblocking(False)
        with pytest.raises(BlockingIOError):
            outside.accept()


def test_a_link_opens_the_folds_that_it_leads_into(tmp_path):
    script = Path(site.__file__).with_name("static") / "folds.js"
    fold = '<details class="enkf-optional"><summary>S</summary>{}</details>'
    first, second = (
        fold.format('<p id="inside">A</p>'),
        fold.format("<p>B</p>"),
    )
    (tmp_path / "index.html").write_text(
        f"<script>{script.read_text()}</script>"
        '<section id="main"><h2>Main</h2><p>Text</p>'
        '<section id="parent"><h3>Parent</h3>'
        f'<section id="part"><h4>Part</h4>{first}</section>'
        f"<section><h4>Other</h4>{second}</section></section></section>"
    )
    opened = {"main": "", "parent": "AB", "part": "A", "inside": "A"}
    with open_site(tmp_path) as (page, address):
        for target, expected in opened.items():
            page.goto(f"{address}?{target}#{target}")  # a new load each time
            shown = page.locator("details p:visible").all_inner_texts()
            assert "".join(shown) == expected
        page.evaluate("location.hash = 'parent'")
        page.get_by_text("B", exact=True).wait_for(state="visible")
