"""The options that the evaluation commands and the analysis share."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Literal

from ._options import DataSet

if TYPE_CHECKING:
    from .._base import Ranks
    from ..evaluate import Sweep


@dataclass(frozen=True, kw_only=True)
class Resizing(DataSet):
    resize: Literal["antialiased", "authors"] = "antialiased"
    """`authors` is their bicubic with no antialiasing. Use it to compare with the paper, as ours scores higher."""

    def sweep(self, ranks: "Ranks", frames: int) -> "Sweep":
        from ..evaluate import Reading

        return replace(super().sweep(ranks, frames), reading=Reading(self.resize))
