"""The report's plots, as PNG bytes."""

import io
from typing import TYPE_CHECKING, Any

from .._base import Rows, require

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def figure(panels: int = 1, *, share_y: bool = False) -> tuple["Figure", list[Any]]:
    """Makes a figure with a row of panels."""
    size = (max(5.5, 3.7 * panels), 3.3)  # inches
    made = require("matplotlib.figure", "eval").Figure(figsize=size, layout="constrained")
    axes = list(made.subplots(1, panels, squeeze=False, sharey=share_y)[0])
    for panel in axes:
        panel.grid(alpha=0.25)
        panel.spines[["top", "right"]].set_visible(False)
    return made, axes


def png(made: "Figure") -> bytes:
    buffer = io.BytesIO()
    made.savefig(buffer, format="png", dpi=110, metadata={"Software": None})
    return buffer.getvalue()


def column(rows: Rows, name: str) -> list[Any]:
    return [row[name] for row in rows]


def entropy(clips: Rows, correlations: Rows) -> bytes:
    made, axes = figure(len(correlations), share_y=True)
    for panel, row in zip(axes, correlations, strict=True):
        panel.scatter(column(clips, row["measure"]), column(clips, "tokens"), s=18, alpha=0.7)
        title = "r is undefined" if row["pearson_r"] is None else f"r = {row['pearson_r']:.2f}"
        panel.set(xlabel=f"{row['measure'].replace('_', ' ')} (bits)", title=title)
    axes[0].set(ylabel="tokens")
    return png(made)


def histogram(clips: Rows) -> bytes:
    made, (panel,) = figure()
    tokens = column(clips, "tokens")
    panel.hist(tokens, bins=32, range=(0, clips[0]["max_tokens"]))
    mean = sum(tokens) / len(tokens)
    panel.axvline(mean, color="tab:red", linestyle="--", label=f"mean {mean:.1f}")
    panel.set(xlabel="tokens", ylabel="clips")
    panel.yaxis.get_major_locator().set_params(integer=True)
    panel.legend()
    return png(made)


def _shape_label(row: dict[str, Any]) -> str:
    passes = "1 pass" if row["passes"] == 1 else f"{row['passes']} passes"
    return f"{row['height']}×{row['width']}\n×{row['frames']}\n{passes}"


def scaling(rows: Rows) -> bytes:
    made, axes = figure(2)
    shapes = [_shape_label(row) for row in rows]
    colours = ["tab:blue" if row["passes"] == 1 else "silver" for row in rows]
    for panel, name in zip(axes, ("tokens", "compression"), strict=True):
        bars = panel.bar(shapes, column(rows, name), color=colours)
        panel.bar_label(bars, fmt="%.0f")
        panel.set(ylabel=name)
        panel.tick_params(axis="x", labelsize=8)
    return png(made)


def budgets(rows: Rows) -> bytes:
    made, (panel,) = figure()
    for name, label in (("psnr", "the gate's likeliest"), ("random_psnr", "random masks")):
        panel.plot(column(rows, "tokens"), column(rows, name), marker="o", label=label)
    panel.set(xlabel="token budget", ylabel="PSNR (dB)")
    panel.legend()
    return png(made)


def plot_training_time(rows: Rows) -> bytes:
    made, (panel,) = figure()
    hours = [seconds / 3600 for seconds in column(rows, "seconds")]
    panel.plot(hours, column(rows, "gfvd"), marker="o")
    panel.set(xlabel="training time (hours)", ylabel="gFVD")
    return png(made)
