"""Read and write notebooks as plain JSON, and find their tagged cells."""

import json
from collections.abc import Callable, Iterator
from itertools import groupby
from pathlib import Path
from typing import Any, TypeAlias

Json: TypeAlias = dict[str, Any]


def read(path: Path) -> Json:
    """A notebook's contents."""
    return json.loads(path.read_text(encoding="utf-8"))


def dumps(notebook: Json) -> str:
    """A notebook's text, laid out as Jupyter saves it."""
    text = json.dumps(notebook, indent=1, sort_keys=True, ensure_ascii=False)
    return text + "\n"


def markdown(identifier: str, text: str) -> Json:
    """A new Markdown cell."""
    return {
        "cell_type": "markdown",
        "id": identifier,
        "metadata": {},
        "source": text,
    }


def output_data(notebook: Json) -> Iterator[Json]:
    """The MIME bundle of each output."""
    for cell in notebook["cells"]:
        for output in cell.get("outputs", []):
            yield output.get("data", {})


def has_tag(cell: Json, tag: str) -> bool:
    """Whether a cell carries ``tag``."""
    return tag in cell["metadata"].get("tags", [])


def replace_runs(
    notebook: Json, tag: str, replace: Callable[[list[Json]], list[Json]]
) -> Json:
    """The notebook with each run of tagged cells put through ``replace``."""
    cells: list[Json] = []
    for tagged, run in groupby(notebook["cells"], lambda c: has_tag(c, tag)):
        group = list(run)
        cells += replace(group) if tagged else group
    return {**notebook, "cells": cells}
