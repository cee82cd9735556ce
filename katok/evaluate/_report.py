"""The analysis as one self-contained HTML page, and its data as CSV. Users' text stays text in both."""

import base64
import csv
import html
import io
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from PIL import Image

from .._base import Rows, atomic_files, columns, shown
from ..video import pictures
from . import _plots
from ._analysis import Analysis, Example

_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; max-width: 1100px; margin: 2em auto; padding: 0 1em; color: #222 }
table { border-collapse: collapse; margin: 1em 0; font-variant-numeric: tabular-nums }
th, td { padding: .25em .7em; border-bottom: 1px solid #ddd; text-align: right }
th:first-child, td:first-child { text-align: left; min-width: 12em; overflow-wrap: anywhere }
img { max-width: 100% } figure { display: inline-block; width: 32%; margin: 0 1% 1em 0; vertical-align: top }
figcaption { font-size: 13px; overflow-wrap: anywhere }
"""
_PASSES_NOTE = (
    "<p>A grey bar is a shape that is too large for one pass. Its passes are encoded apart, with no overlap,"
    " so it cannot show what the model would save on the whole.</p>"
)
_MAX_ROWS = 200
_PICTURE_SIDE = 1024


def _as_text(value: Any) -> Any:
    """A spreadsheet runs a cell that starts like a formula, unless an apostrophe comes first."""
    if not isinstance(value, str):
        return value
    like_formula = value.lstrip().startswith(("=", "+", "-", "@")) or value.startswith(
        ("\t", "\r", "\n")
    )
    return f"'{value}" if like_formula else value


def csv_text(rows: Rows) -> str:
    names = columns(rows)
    text = io.StringIO()
    writer = csv.writer(text, quoting=csv.QUOTE_NONNUMERIC)
    writer.writerow(names)
    for row in rows:
        writer.writerow([_as_text(row.get(name)) for name in names])
    return text.getvalue()


def _table(rows: Rows, name: str) -> str:
    names = columns(rows)
    lines = ["".join(f"<th>{html.escape(column.replace('_', ' '))}</th>" for column in names)]
    for row in rows[:_MAX_ROWS]:
        lines.append("".join(f"<td>{html.escape(shown(row.get(column)))}</td>" for column in names))
    table = "<table>" + "".join(f"<tr>{line}</tr>" for line in lines) + "</table>"
    if len(rows) > _MAX_ROWS:
        table += f"<p>The first {_MAX_ROWS} of {len(rows)} rows; {name}.csv has them all.</p>"
    return table


def _image(data: bytes, description: str, kind: str = "png") -> str:
    encoded = base64.b64encode(data).decode()
    return f'<img alt="{html.escape(description)}" src="data:image/{kind};base64,{encoded}">'


def _example(example: Example) -> str:
    image = Image.fromarray(next(pictures(example.picture)))
    image.thumbnail((_PICTURE_SIDE, _PICTURE_SIDE))
    jpeg = io.BytesIO()
    image.save(jpeg, "JPEG", quality=90)
    row = example.row
    caption = f"{row['clip']}: {row['psnr']:.1f} dB, {row['tokens']} tokens"
    return f"<figure>{_image(jpeg.getvalue(), caption, 'jpeg')}<figcaption>{html.escape(caption)}</figcaption></figure>"


def _sections(analysis: Analysis) -> Iterator[tuple[str, str]]:
    """Gives the heading and the HTML of each section that has something to show."""
    tables = analysis.tables
    yield "Models", _table(tables["models"], "models")
    if tables.get("sparsity"):
        yield "Sparsity weight", _table(tables["sparsity"], "sparsity")
    yield (
        "Tokens against entropy",
        _image(_plots.entropy(tables["clips"], tables["correlations"]), "scatter plots"),
    )
    yield "Token counts", _image(_plots.histogram(tables["clips"]), "histogram")
    if tables["scaling"]:
        chart = _image(_plots.scaling(tables["scaling"]), "bar charts")
        yield "Resolution and length", chart + _PASSES_NOTE + _table(tables["scaling"], "scaling")
    if tables["budgets"]:
        yield "PSNR against token budget", _image(_plots.budgets(tables["budgets"]), "line chart")
    if analysis.best:
        legend = (
            "<p>From the top: input, kept patches (dropped ones are black), reconstruction.</p>"
        )
        yield "Best clips", legend + "".join(map(_example, analysis.best))
    if analysis.worst:
        yield "Worst clips", "".join(map(_example, analysis.worst))
    yield "Every clip", _table(tables["clips"], "clips")
    if tables["skipped"]:
        yield "Skipped clips", _table(tables["skipped"], "skipped")


def page(analysis: Analysis) -> str:
    title = html.escape(f"{analysis.tables['models'][0]['model']} on {analysis.data}")
    head = f'<meta charset="utf-8"><meta name="viewport" content="width=device-width"><title>{title}</title>'
    head += f"<style>{_STYLE}</style>"
    body = "\n".join(f"<h2>{heading}</h2>\n{content}" for heading, content in _sections(analysis))
    return f'<!doctype html>\n<html lang="en"><head>{head}</head>\n<body><h1>{title}</h1>\n{body}\n</body></html>\n'


def write_report(analysis: Analysis, folder: Path) -> Path:
    files = {f"{name}.csv": csv_text(rows) for name, rows in analysis.tables.items() if rows}
    files["report.html"] = page(analysis)
    with atomic_files(folder) as scratch:
        for name, text in files.items():
            (scratch / name).write_bytes(text.encode(errors="backslashreplace"))
    return folder / "report.html"
