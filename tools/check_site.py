"""Visit every page of the built site, and report its faults."""

import sys
from collections import ChainMap
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import cache, partial
from pathlib import Path
from typing import Any
from urllib.parse import unquote, urlsplit

import joblib
from browser import SITE, open_site, wait_for_maths
from bs4 import BeautifulSoup
from playwright.sync_api import Page

IMAGES = """async images => {
  await Promise.allSettled(images.map(image => image.decode()));
  return images.flatMap(image => {
    const name = image.getAttribute("src").slice(0, 60);
    return [
      image.naturalWidth ? [] : `broken image ${name}`,
      image.alt.includes(" ") ? [] : `no alternative text for ${name}`,
    ].flat();
  });
}"""
MATHS = r"""article => {
  const copy = article.cloneNode(true);
  const bad = [...copy.querySelectorAll(".math")].filter(each =>
    !each.querySelector("mjx-container") ||
    each.querySelector("mjx-merror, [mathcolor=red], [style*='color: red']"));
  const found = bad.map(each => each.textContent);
  copy.querySelectorAll("pre, code, .math").forEach(each => each.remove());
  return [...found, ...copy.textContent.match(/\$.{0,40}|\\[a-z]{3,}/g) ?? []];
}"""
CUT_OFF = """boxes => boxes
  .filter(box => [box, ...box.querySelectorAll("mjx-container")].some(each =>
    each.scrollWidth > box.clientWidth + 1))
  .map(box => box.textContent.trim().slice(0, 60))"""
# The theme shows both side bars from 1200 pixels, and the column of text is
# at its narrowest there. 1280 is the least of the usual desktop widths.
DESKTOP: Any = {"width": 1280, "height": 900}
WEIGHT = """() => [
  ...performance.getEntriesByType("navigation"),
  ...performance.getEntriesByType("resource").filter(each =>
    each.name.includes("/_images/")),
].reduce((sum, each) => sum + each.decodedBodySize, 0)"""
HEAVIEST = 3e6  # bytes of a page and its pictures
SIDEWAYS = "document.documentElement.scrollWidth > window.innerWidth"


@cache
def _anchors(file: Path) -> set[str]:
    soup = BeautifulSoup(file.read_bytes(), "html.parser")
    return {str(tag["id"]) for tag in soup.find_all(id=True)}


def _links(page: Page, site: Path, address: str) -> Iterator[str]:
    for link in set(page.evaluate("[...document.links].map(a => a.href)")):
        if link.startswith(address):
            parts = urlsplit(link)
            file, anchor = (
                site / unquote(parts.path[1:]),
                unquote(parts.fragment),
            )
            if not file.is_file() or (anchor and anchor not in _anchors(file)):
                yield f"broken link to {link.removeprefix(address)}"


def _sliders(page: Page) -> Iterator[str]:
    for box in page.locator(".enkf-explore").all():
        shown = box.locator("img:visible")
        for slider in box.locator("input").all():
            pictures = set()
            for key in ("Home", "End"):
                slider.press(key)
                if shown.count() == 1:
                    pictures.add(shown.get_attribute("src"))
            if len(pictures) != 2:
                yield "a slider does not change its picture"


def _play_buttons(page: Page) -> Iterator[str]:
    for button in page.locator(".enkf-explore button").all():
        slider = button.locator("+ label input")
        slider.press("Home")
        button.click()
        page.wait_for_timeout(1000)
        if slider.input_value() == "0":
            yield "a play button does not move its slider"
        slider.press("Home")  # which also pauses it


def _folds(page: Page) -> Iterator[str]:
    """Open them all, so that the other checks see what they hold."""
    for kind, name in [
        ("optional", "an optional part"),
        ("solution", "a solution"),
    ]:
        for fold in page.locator(f"details.enkf-{kind}").all():
            body = fold.locator("> :not(summary)").first
            folded = not body.is_visible()
            fold.locator("> summary").click()
            if not (folded and body.is_visible()):
                yield f"{name} does not unfold"


def _faults(page: Page, site: Path, address: str) -> Iterator[str]:
    wait_for_maths(page)
    yield from _links(page, site, address)
    yield from _folds(page)
    yield from _sliders(page)
    yield from _play_buttons(page)
    yield from page.locator("article img").evaluate_all(IMAGES)
    if (weight := page.evaluate(WEIGHT)) > HEAVIEST:
        yield f"too heavy, at {weight / 1e6:.1f} MB"
    for article in page.locator("article").all():
        for text in article.evaluate(MATHS):
            yield f"unrendered maths: {text}"
    for text in page.locator("article div.math").evaluate_all(CUT_OFF):
        yield f"an equation is cut off: {text}"
    page.set_viewport_size({"width": 360, "height": 740})
    page.wait_for_timeout(400)  # the theme's side bars slide away
    if page.evaluate(SIDEWAYS):
        yield "scrolls sideways at phone width"


def _visit(site: Path, names: list[str]) -> dict[str, list[str]]:
    faults: dict[str, list[str]] = {}
    with open_site(site) as (page, address):

        def note(text: str) -> None:
            faults[next(reversed(faults))].append(text)

        def on_request(request: Any) -> None:
            if not request.url.startswith((address, "data:", "blob:")):
                note(f"outside request to {request.url}")

        def on_response(response: Any) -> None:
            if response.status >= 400:
                note(f"missing {response.url}")

        page.on("request", on_request)
        page.on("response", on_response)
        page.on("pageerror", lambda error: note(f"script error: {error}"))
        for name in names:
            faults[name] = []
            page.goto("about:blank")  # or the last page is laid out again
            page.set_viewport_size(DESKTOP)
            page.goto(address + name, wait_until="networkidle")
            for fault in _faults(page, site, address):
                note(fault)
    return faults


def check(site: Path) -> dict[str, list[str]]:
    """The faults of every page, by its name, from a browser on each core."""
    names = [
        file.relative_to(site).as_posix()
        for file in sorted(site.rglob("*.html"))
        if not file.relative_to(site).parts[0].startswith("_")
        and b'http-equiv="Refresh"' not in file.read_bytes()[:500]
    ]
    count = max(1, min(4, joblib.cpu_count(), len(names)))
    shares = [names[first::count] for first in range(count)]
    with ThreadPoolExecutor(count) as threads:
        found = ChainMap(*threads.map(partial(_visit, site), shares))
    return {name: found[name] for name in names}


if __name__ == "__main__":
    results = check(Path(sys.argv[1]) if sys.argv[1:] else SITE)
    for name, found in results.items():
        print(f"{name}: {'FAILED' if found else 'ok'}", *found, sep="\n    ")
    sys.exit(any(results.values()) or not results)
