"""How a generator starts: the settings that follow from its data, and the weights of `init`."""

import math
from dataclasses import replace
from pathlib import Path
from typing import Any

from torch import Tensor

from ..._base import InputError, to_plain, warn
from ..._store import local_model, locate
from ...generator import Generator, GeneratorConfig, load_generator
from ...tokenizer import read_tokenizer_config
from .. import _checkpoints
from ._config import GeneratorRun


def fitted(model: GeneratorConfig, run: GeneratorRun, fresh: bool) -> GeneratorConfig:
    """Fits the model's settings to its data. A run that is resumed keeps those that it began with."""
    chosen: dict[str, Any] = {}
    if run.init:
        chosen["prior_grid"] = None  # the prior learns masks on the data's grid
    if model.variant != "cascaded":
        chosen["order_rows"] = max(model.order_rows, model.registers + math.prod(model.grid))
    if fresh:
        if not run.init and _needs_placed_registers(model):
            chosen["unplaced_rows"] = 1
        return replace(model, **chosen)

    record = _checkpoints.last_record(Path(run.output))
    assert record is not None
    given = to_plain(model)
    chosen = {key: value for key, value in chosen.items() if record.model.get(key) != given[key]}
    if model.unplaced_rows is None:
        chosen["unplaced_rows"] = record.model.get("unplaced_rows")
    return replace(model, **chosen)


def _needs_placed_registers(model: GeneratorConfig) -> bool:
    """Each register of a `grid` tokenizer stands for one slab, so a cascade must tell them apart."""
    if model.variant != "cascaded" or model.unplaced_rows is not None or model.registers < 2:
        return False
    tokenizer = local_model(model.tokenizer)
    if tokenizer is None:
        return False
    return read_tokenizer_config(locate(tokenizer).folder).architecture == "grid"


def continue_from(init: str, generator: Generator) -> None:
    """Gives a new generator the weights in a folder, ours or the authors'. Its data may differ."""
    earlier = load_generator(init)
    old = earlier.config
    new = generator.config
    weights = dict(earlier.named_parameters())
    if old.variant != new.variant:
        raise InputError(
            f"{init} does not fit: it is a {old.variant} generator, and this run's is {new.variant}"
        )
    if old.classes != new.classes:
        warn(f"{init} has {old.classes} classes and the data {new.classes}, so they start anew")

    # Without a class, a network has no table of labels.
    names = {name for name, _ in generator.named_parameters()}
    if unmatched := [name for name in names ^ weights.keys() if not name.endswith("label_table")]:
        raise InputError(f"{init} does not fit this run's model: only one has {min(unmatched)}")

    for name, parameter in generator.named_parameters():
        if name not in weights:
            continue
        target = parameter.detach()
        source = weights[name].detach()
        if name.endswith("label_table") and source.shape[1] == target.shape[1]:
            _copy_labels(source, old, target, new)
        elif name == "prior.row_table" and old.mask_grid != new.mask_grid:
            continue  # a fixed table, which follows from the grid
        elif name == "content.row_table" and source.shape[1] == target.shape[1]:
            target[: len(source)] = source[: len(target)]
        elif source.shape == target.shape:
            target.copy_(source)
        else:
            raise InputError(
                f"{init} does not fit this run's model and data: its {name} is "
                f"{tuple(source.shape)}, not {tuple(target.shape)}"
            )


def _copy_labels(
    source: Tensor, old: GeneratorConfig, target: Tensor, new: GeneratorConfig
) -> None:
    """A table has a row for each class, and then one for the null class."""
    if old.classes == new.classes:
        target[: new.classes] = source[: old.classes]
    if old.null_class and new.null_class:
        target[-1] = source[-1]
