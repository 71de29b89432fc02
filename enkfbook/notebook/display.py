"""Outputs that read the same in Jupyter and on the site.

Text goes out as Markdown, which nbval compares: a sentence that quotes
a result is tested with the result.
"""

import base64
import io
import re
from collections.abc import Iterable, Sequence

from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image

from .._checks import check
from .cells import Json
from .extras import require

PIXELS_PER_INCH = 96
_SHARPNESS = 1.5  # a picture's pixels to each of the page's


def show(data: Json, metadata: Json | None = None) -> None:
    """Send a MIME bundle to the notebook."""
    require("IPython.display").display(data, metadata=metadata, raw=True)


def say(text: str) -> None:
    """Show Markdown prose, for sentences that quote the run's numbers."""
    show({"text/markdown": text.strip()})


def markdown_table(header: Sequence[str], rows: Iterable[Sequence]) -> str:
    """The Markdown of a table."""
    lines = [header, ["---"] * len(header), *rows]
    for line in lines:
        if len(line) != len(header):
            raise ValueError(
                f"rows holds a row of {len(line)} cells; it needs "
                f"{len(header)}, one for each column of header"
            )
    return "\n".join(
        "| " + " | ".join(str(c).replace("|", r"\|") for c in line) + " |"
        for line in lines
    )


def table(header: Sequence[str], rows: Iterable[Sequence]) -> None:
    """Show a table. Format each number to the digits that mean something."""
    say(markdown_table(header, rows))


def picture(fig: Figure, kind: str = "png") -> bytes:
    """Draw a figure as a compact PNG or WebP, and close it."""
    import matplotlib.pyplot as plt  # slow to import, and picks a back end

    check.instance("the figure", fig, Figure, "to be a matplotlib Figure")
    plt.close(fig)
    canvas = FigureCanvasAgg(fig)  # savefig would draw everything twice
    fig.set_dpi(_SHARPNESS * PIXELS_PER_INCH)
    pixels, size = canvas.print_to_buffer()
    image, packed = Image.frombytes("RGBA", size, pixels), io.BytesIO()
    # More effort, which WebP calls method, doubles the time to save 5%.
    image.convert("RGB").save(packed, kind, method=2)
    return packed.getvalue()


def plain(caption: str) -> str:
    """A caption as alternative text, without its markup."""
    return " ".join(re.sub(r"[$*`\\{}]", "", caption).split())


def as_caption(text: str) -> str:
    """The Markdown that sets ``text`` as a caption."""
    return f'<div class="enkf-caption">\n\n{text.strip()}\n\n</div>'


def png_bundle(png: bytes, caption: str) -> tuple[Json, Json]:
    """The data and the metadata of a picture as a cell's output."""
    encoded = base64.b64encode(png).decode()
    width = round(Image.open(io.BytesIO(png)).width / _SHARPNESS)
    return (
        {"image/png": encoded, "text/plain": plain(caption)},
        {"image/png": {"width": width, "alt": plain(caption)}},
    )


def figure(fig: Figure, caption: str) -> None:
    """Show a figure with a caption, which is also its alternative text."""
    show(*png_bundle(picture(fig), caption))
    say(as_caption(caption))
