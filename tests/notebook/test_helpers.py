import base64
import io
import re

import numpy as np
import pytest
from ipywidgets import widget_serialization
from matplotlib.figure import Figure
from PIL import Image

from enkfbook import notebook as nb
from enkfbook.notebook import claims, sliders
from enkfbook.notebook.scoreboard import scoreboard


@pytest.fixture
def shown(monkeypatch):
    found = []
    monkeypatch.setattr(
        "IPython.display.display", lambda what, **_: found.append(what)
    )
    return found


def draw(a, b):
    fig = Figure((1, 1))
    fig.text(0.1, 0.5, f"{a} {1 / b}")
    return fig


def test_verdicts_are_computed_and_reach_the_scoreboard(shown):
    table = nb.Claims()
    table.number("near", 1, 1.05, tolerance=0.1)
    table.number("half", [1, 2], [1, 3], tolerance=0.1)
    table.statement("|far|", "", "", tolerance="", holds=False)
    assert table.verdicts == list(claims.VERDICTS)
    table.show()
    assert r"| \|far\| |" in shown[0]["text/markdown"]
    assert "Ran" not in shown[0]["text/markdown"]
    board = scoreboard({"a": {"cells": [{"outputs": [{"data": shown[0]}]}]}})
    assert "| [](a) | 1 | 1 | 1 |" in board and "- |far|" in board
    assert "near" not in board and "Supported" not in board
    for holds in ([], 0.5, "yes"):
        with pytest.raises(ValueError, match="holds is"):
            table.statement("vague", "", "", tolerance="", holds=holds)


def test_claims_on_our_own_plant_are_counted_apart(shown):
    theirs, ours = nb.Claims(), nb.Claims(own_plant=True)
    theirs.number("near", 1, 1, tolerance=0, ran="corrected")
    for holds in (True, True, [True, False]):
        ours.statement("ours", "", "", tolerance="", holds=holds)
    assert ours.verdicts == ["supported", "supported", "supported in part"]
    theirs.show()
    ours.show()
    assert "| near | corrected |" in shown[0]["text/markdown"]
    outputs = [{"data": data} for data in shown]
    first, second = scoreboard({"a": {"cells": [{"outputs": outputs}]}}).split(
        "\n\n"
    )
    assert "Reproduced" in first and first.endswith("| 1 | 0 | 0 |")
    assert "Supported" in second and second.endswith("| 2 | 1 | 0 |")


def test_a_figure_has_the_pixels_that_savefig_gives(shown):
    def labelled():
        fig = Figure((2, 1), layout="constrained")
        fig.subplots().set(xlabel="time", ylabel="state")
        return fig

    saved = io.BytesIO()
    labelled().savefig(saved, dpi=144)
    nb.figure(labelled(), "Text.")
    ours = Image.open(io.BytesIO(base64.b64decode(shown[0]["image/png"])))
    assert np.array_equal(ours, Image.open(saved).convert("RGB"))


def test_a_stored_slider_is_one_picture(shown):
    nb.explore(draw, "Text.", start={"b": 2}, a=[1, 2], b=[1, 2])
    assert "a = 1, b = 2" in shown[0]["text/plain"]
    with pytest.raises(ValueError, match="start has b=3"):
        nb.explore(draw, start={"b": 3}, a=[1], b=[1])


def test_a_site_slider_holds_every_frame(shown, monkeypatch):
    monkeypatch.setenv("ENKFBOOK_OUTPUT", "site")
    nb.explore(draw, "Text.", start={"a": 2}, a=[1, 2], b=[1, 2, 4])
    frames = re.findall(
        r'<img alt="Text."( hidden)? src="(.*?)"', shown[0]["text/html"]
    )
    assert len({source for _, source in frames}) == 6
    assert [hidden for hidden, _ in frames].index("") == 3


def test_a_live_slider_draws_its_first_frame_once(shown, monkeypatch):
    monkeypatch.delenv("ENKFBOOK_OUTPUT")
    calls = []
    nb.explore(lambda a: calls.append(a) or draw(a, 1), a=[1, 2])
    assert calls == [1]


def test_a_live_slider_redraws_and_shows_its_errors(shown, monkeypatch):
    monkeypatch.delenv("ENKFBOOK_OUTPUT")
    nb.explore(draw, a=[1, 2], b=[1, 0])
    identifier = shown[0][sliders.WIDGET]["model_id"]
    box = widget_serialization["from_json"](f"IPY_MODEL_{identifier}", None)
    a, b, image, status = box.children
    first, a.value = bytes(image.value), 1
    assert bytes(image.value) != first
    b.value = 1
    assert "ZeroDivisionError" in status.value


def test_a_play_button_drives_its_slider_and_starts_paused(shown, monkeypatch):
    monkeypatch.delenv("ENKFBOOK_OUTPUT")
    nb.explore(draw, start={"b": 2}, play="b", a=[1], b=[1, 2, 4])
    identifier = shown[0][sliders.WIDGET]["model_id"]
    box = widget_serialization["from_json"](f"IPY_MODEL_{identifier}", None)
    button, slider = box.children[1].children
    assert (button.playing, button.value, button.max) == (False, 1, 2)
    assert slider.description == "b"
    with pytest.raises(ValueError, match="play is 'c'"):
        nb.explore(draw, play="c", a=[1], b=[1])


def test_a_slider_may_still_be_called_play(shown):
    nb.explore(lambda play: draw(play, 1), "Text.", play=[3, 4])
    assert "play = 3" in shown[0]["text/plain"]


def test_a_pendulum_leans_to_the_right_of_its_cart():
    ax = Figure().subplots()
    nb.draw_pendulum(ax, np.pi / 6, cart=3, length=2)
    (bob,) = [line for line in ax.lines if line.get_markersize() > 10]
    assert np.allclose(bob.get_xydata(), [4, 3**0.5])
