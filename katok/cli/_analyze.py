"""katok analyze"""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

import tyro

from .._base import Rows
from ._eval_options import Resizing
from ._options import Output, Scoring, usual_frames
from ._results import report


@dataclass(frozen=True, kw_only=True)
class Arguments(Resizing, Scoring):
    """Writes report.html, and its data as CSV."""

    output: Output
    """The report's folder."""
    model: Annotated[
        list[tuple[str, ...]], tyro.conf.UseAppendAction, tyro.conf.arg(metavar="MODEL [MODEL ...]")
    ]
    """By default tiny. Several make the ablation table, and the λ table if their runs differ in that weight."""
    curve_clips: int = 32
    """How many clips the curves of budget, resolution and length use."""


def _add_sparsity_table(tables: dict[str, Rows]) -> None:
    """Adds the models in order of their λ, if their runs differ in it."""
    from ..train import sparsity_weight

    rows = [{"sparsity_weight": sparsity_weight(row["model"])} | row for row in tables["models"]]
    rows = [row for row in rows if row["sparsity_weight"] is not None]
    if len({row["sparsity_weight"] for row in rows}) > 1:
        tables["sparsity"] = sorted(rows, key=lambda row: row["sparsity_weight"])


def run(args: Arguments) -> None:
    from .._base import join, make_folder, refuse_overwrite, require
    from ..evaluate import TABLES, analyze, write_report

    require("matplotlib", "eval")
    with join(args.device) as ranks:
        names = [name for group in args.model for name in group] or ["tiny"]
        models = {name: args.load_tokenizer(name, ranks.device) for name in names}
        sweep = args.sweep(ranks, usual_frames(models[names[0]]))
        scorer = args.scorer(sweep)
        if (
            Path(args.data).suffix == ".csv"
        ):  # the one kind of input that a table could be named like
            refuse_overwrite(args.data, *(args.output / f"{name}.csv" for name in TABLES))
        make_folder(args.output)
        analysis = analyze(models, sweep, scorer, args.tokens, args.curve_clips)
        _add_sparsity_table(analysis.tables)
        if ranks.first:
            page = write_report(analysis, args.output)
            tables = {name: analysis.tables[name] for name in ("models", "correlations", "skipped")}
            result = analysis.tables["models"][0] | {"report": str(page)} | tables
            report(result, args.json, tables=("correlations",))
