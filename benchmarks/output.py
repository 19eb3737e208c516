"""Tables and figures, and their places in the manual."""

from __future__ import annotations

import argparse
import io
import os
import platform
import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

DOCS = Path(__file__).parent.parent / "docs"


def script_parser(description: str | None) -> argparse.ArgumentParser:
    """The options that the scripts share."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument(
        "--small", action="store_true", help="a quick trial, which leaves the manual as it is"
    )
    return parser


def table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    """A Markdown table, with floats cut to three digits."""
    lines = [header, ["---"] * len(header), *([cell(value) for value in row] for row in rows)]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def cell(value: Any) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    if not isinstance(value, float):
        return str(value)
    if value != 0 and abs(value) < 1e-4:
        return f"{value:.1e}"
    return f"{value:.0f}" if abs(value) >= 100 else f"{value:.3g}"


def machine() -> str:
    info = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    name = model[1] if model else platform.machine()
    return f"{os.cpu_count()} cores of {name}, {platform.system()}"


def publish(text: str, page: str, section: str, write: bool = True) -> None:
    """Print a result. If the page of the manual has the section's markers, put it between them."""
    print(text, end="\n\n", flush=True)
    start, end = f"<!-- begin {section} -->\n", f"<!-- end {section} -->"
    if not write or start not in (DOCS / page).read_text():
        return
    before, rest = (DOCS / page).read_text().split(start)
    (DOCS / page).write_text(f"{before}{start}\n{text}\n\n{end}{rest.split(end)[1]}")


def new_figure(width: float, height: float, rows: int = 1, columns: int = 1) -> tuple[Any, Any]:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(width, height), layout="constrained")
    axes = figure.subplots(rows, columns)
    for each in figure.axes:
        each.spines[["top", "right"]].set_visible(False)
        each.grid(alpha=0.25)
        each.set_axisbelow(True)
    return figure, axes


def save_figure(figure: Any, name: str) -> None:
    """Write docs/figures/<name>.png, with a palette to keep the repository small."""
    from PIL import Image

    picture = io.BytesIO()
    figure.savefig(picture, format="png", dpi=110)
    (DOCS / "figures").mkdir(exist_ok=True)
    paletted = Image.open(picture).convert("RGB").quantize(128, Image.Quantize.MAXCOVERAGE)
    paletted.save(DOCS / "figures" / f"{name}.png", optimize=True)
