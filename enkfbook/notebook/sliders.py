"""Sliders: live in a kernel, precomputed on the site, still when stored."""

import base64
import html
import itertools
from collections.abc import Callable, Iterable, Mapping
from functools import cache
from typing import Any

from matplotlib.figure import Figure

from .._checks import check
from .._environment import output_mode
from . import display
from .extras import require

WIDGET = "application/vnd.jupyter.widget-view+json"
STILL = "enkfbook_still"  # the note that goes under a live slider's picture
_PAUSE = 200  # milliseconds for which a playing slider shows each frame


def explore(
    draw: Callable[..., Figure],
    caption: str = "",
    start: Mapping[str, Any] | None = None,
    *,
    play: Any = None,
    **options: Iterable[Any],
) -> None:
    """Show the figure ``draw(**values)`` with one slider for each option.

    ``start`` gives the values shown first; by default, each option's
    first. ``play`` names an option whose slider also gets a play button,
    which starts paused. The site holds a picture for every combination,
    so keep the lists short.
    """
    if not isinstance(play, str | None):  # a slider that is called "play"
        options["play"], play = play, None
    if play is not None and play not in options:
        need = f"one of the options {[*options]}"
        raise check.wrong_value("play", play, need)
    choices = {name: list(values) for name, values in options.items()}
    if not choices or not all(choices.values()):
        raise ValueError("explore needs options such as members=[10, 100]")
    first = dict.fromkeys(choices, 0)
    for name, value in (start or {}).items():
        if value not in choices.get(name, []):
            raise ValueError(
                f"start has {name}={value!r}; it needs one of the options"
            )
        first[name] = choices[name].index(value)

    mode = output_mode()

    @cache
    def picture(*indices: int) -> bytes:
        chosen = zip(choices.items(), indices, strict=True)
        fig = draw(**{name: values[i] for (name, values), i in chosen})
        return display.picture(fig, "webp" if mode == "site" else "png")

    shown = ", ".join(f"{n} = {choices[n][i]}" for n, i in first.items())
    note = f"Shown for {shown}; run the notebook to get sliders."
    if mode == "site":
        page = _html(picture, choices, first, play, caption)
        display.show({"text/html": page})
    else:
        still = picture(*first.values())
        data, metadata = display.png_bundle(still, f"{caption} {note}")
        if mode == "stored":
            caption = f"{caption} {note}"
        else:  # a saved notebook loses the widget, and keeps the picture
            widget = _widget(picture, choices, first, play)
            data[WIDGET] = widget._repr_mimebundle_()[WIDGET]
            metadata[STILL] = note
        display.show(data, metadata)
    display.say(display.as_caption(caption))


def _widget(
    picture: Callable[..., bytes],
    choices: dict[str, list[Any]],
    first: dict[str, int],
    play: str | None,
) -> Any:
    """Live sliders above the picture that they choose."""
    widgets = require("ipywidgets")
    sliders = [
        widgets.SelectionSlider(
            options=[(str(value), i) for i, value in enumerate(values)],
            value=first[name],
            description=name,
            continuous_update=False,
            style={"description_width": "initial"},
        )
        for name, values in choices.items()
    ]
    layout = {"max_width": "100%", "width": "720px"}
    image = widgets.Image(value=picture(*first.values()), layout=layout)
    status = widgets.Label()

    def redraw(change: Any) -> None:
        # A callback's traceback would go to a log that readers never open.
        try:
            image.value = picture(*(slider.value for slider in sliders))
            status.value = ""
        except Exception as error:
            status.value = f"{type(error).__name__}: {error}"

    for slider in sliders:
        slider.observe(redraw, names="value")
    rows = dict(zip(choices, sliders, strict=True))
    if play is not None:
        rows[play] = widgets.HBox([_play_button(rows[play]), rows[play]])
    return widgets.VBox([*rows.values(), image, status])


def _play_button(slider: Any) -> Any:
    """A button that moves ``slider`` no faster than its frames are drawn.

    It is only a clock. The browser merges the ticks that fall while the
    kernel is drawing, and each tick that arrives moves on by one frame.
    """
    widgets = require("ipywidgets")
    last = len(slider.options) - 1
    button = widgets.Play(
        slider.index, max=last, interval=_PAUSE, repeat=True, show_repeat=False
    )

    def tick(change: Any) -> None:
        if button.playing:
            slider.index = (slider.index + 1) % (last + 1)
            if slider.index == last:
                button.playing = False

    button.observe(tick, names="value")
    return button


def _html(
    picture: Callable[..., bytes],
    choices: dict[str, list[Any]],
    first: dict[str, int],
    play: str | None,
    caption: str,
) -> str:
    """Range inputs and every frame; static/sliders.js connects them."""
    parts = []
    for name, values in choices.items():
        if name == play:
            parts.append(f'<button data-pause="{_PAUSE}">Play</button>')
        labels = "".join(
            f"<output{' hidden' * (i != first[name])}>"
            f"{html.escape(str(value))}</output>"
            for i, value in enumerate(values)
        )
        parts.append(
            f'<label>{html.escape(name)} <input type="range" min="0" '
            f'max="{len(values) - 1}" value="{first[name]}">{labels}</label>'
        )
    alt = html.escape(display.plain(caption))
    for indices in itertools.product(*map(range, map(len, choices.values()))):
        data = base64.b64encode(picture(*indices)).decode()
        source = f"data:image/webp;base64,{data}"
        hidden = " hidden" * (indices != tuple(first.values()))
        parts.append(f'<img alt="{alt}"{hidden} src="{source}">')
    return f'<div class="enkf-explore">{"".join(parts)}</div>'
