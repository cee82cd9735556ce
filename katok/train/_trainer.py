"""The training loop: resume, step, log, validate, save, export."""

import contextlib
import signal
import threading
from collections.abc import Iterator, Sequence
from pathlib import Path

import torch

from .._base import (
    InputError,
    Ranks,
    make_folder,
    progress,
    to_plain,
    to_yaml,
    warn,
    write_text,
)
from . import _checkpoints, _resuming
from ._checkpoints import Change, Record
from ._config import RunConfig
from ._device import announce_device, check_device
from ._engine import Engine
from ._health import Health, not_finite
from ._history import TRAINING_CONFIG
from ._loading import RECIPES, stored_config
from ._metrics import Metrics, Stopwatch
from ._monitor import Monitor, say, summary

_STALE_SHARE = 0.1  # an EMA that ends with more than this of the first weights is warned of


class Trainer:
    """Trains the run that a config describes, from its last checkpoint if it has one."""

    def __init__(self, config: RunConfig, ranks: Ranks) -> None:
        self.config = config
        self.ranks = ranks
        self.run = Path(config.output)
        check_device(config, ranks)
        Monitor.check(config.tensorboard)

        checkpoint = _resuming.starting_point(self.run, ranks)
        record = Record(step=0, seconds=0.0, config={}, model={})
        if checkpoint:
            record = _checkpoints.record_of(checkpoint)
            _resuming.check_settings(checkpoint, record, config)
        self.step = record.step

        torch.manual_seed(config.seed)  # every rank starts from the same weights
        self.recipe = RECIPES[config.recipe](config, ranks)
        self.recipe.open(fresh=checkpoint is None)
        self.engine = Engine(self.recipe)

        self._sources = _resuming.sources(self.recipe.data_fingerprint, config.init, ranks)
        self._recorded_config = config
        self._changes: tuple[Change, ...] = ()
        if checkpoint:
            self._resume(checkpoint, record)
        elif config.init and ranks.first:
            _resuming.warn_if_outdated(config.init)

        self._monitor = None
        if ranks.first:
            self._write_config(make_folder(self.run))
            self._monitor = Monitor(self.run, self.step, config.tensorboard)
        self._stopwatch = Stopwatch(ranks.device, record.seconds)
        self._metrics = Metrics(config, ranks, self._stopwatch)
        faults = [not_finite(config.max_skipped_steps), *self.recipe.faults()]
        self._health = Health(faults, record.bad_steps)
        self._save_is_owed = False

    def train(self) -> bool:
        """Runs to the last step and exports the model. Returns False if it was asked to stop before that."""
        with contextlib.closing(self._monitor) if self._monitor else contextlib.nullcontext():
            if self.step < self.config.steps:
                self._announce()
                self._take_steps()
        if self.step < self.config.steps:
            return False
        self._export()
        return True

    def _take_steps(self) -> None:
        config = self.config
        with (
            _stop_requests() as stop_requested,
            progress("training", config.steps, done=self.step, show=self.ranks.first) as advance,
        ):
            if self.step == 0:
                self._validate()
            self._stopwatch.start()
            for work in self.recipe.steps(self.step):
                values = self.engine.step(work.parts, self.step)
                self.step += 1
                self._metrics.add(values, work.skipped)
                self._health.add(self.step, values)
                advance()

                # Most steps end here, and never wait for the device.
                stopping = self.ranks.any(stop_requested.is_set())
                due = self._is_due(config.log_every, config.validate_every, config.save_every)
                if not (stopping or due):
                    continue

                self._stopwatch.stop()
                failure = self._health.check()
                if self._is_due(config.log_every) or stopping or failure:
                    advance(0, summary(self._log()))
                if failure:
                    raise InputError(f"{failure}; {_checkpoints.way_back(self.run)}")
                if self._is_due(config.validate_every) and not stopping:
                    self._validate()
                if self._should_save(stopping):
                    self._save()
                if stopping:
                    return
                self._stopwatch.start()

    def _is_due(self, *periods: int) -> bool:
        """Everything is due at the last step."""
        return self.step == self.config.steps or any(self.step % period == 0 for period in periods)

    def _should_save(self, stopping: bool) -> bool:
        """A save waits while steps are bad, so that a failing run resumes from a good checkpoint."""
        self._save_is_owed |= self._is_due(self.config.save_every)
        is_last = stopping or self.step == self.config.steps
        return is_last or (self._save_is_owed and self._health.good)

    def _resume(self, checkpoint: Path, record: Record) -> None:
        _resuming.check_model(checkpoint, record, self.recipe.model_config())
        changes = _resuming.changes_since(record, self.config, self._sources)
        if self.step == self.config.steps:
            self._recorded_config, changes = _resuming.without_a_step(record, self.config, changes)
        self._changes = (*record.changes, *changes)

        try:
            _checkpoints.load(checkpoint, self.engine.state(), self.ranks)
        except InputError as error:
            if len(_checkpoints.complete(self.run)) < 2:
                raise
            raise InputError(
                f"{error}; if it is damaged, remove it to resume from the one before"
            ) from None
        if self.ranks.first:
            finished = self.step == self.config.steps
            say(f"resuming from step {self.step}{', which is the last' if finished else ''}")
            for change in changes:
                say(f"changed {_resuming.in_words(change)}")

    def _announce(self) -> None:
        if not self.ranks.first:
            return
        config = self.config
        announce_device(config, self.ranks)
        stale = config.ema_decay**config.steps
        if self.step == 0 and not config.ema_warmup and stale > _STALE_SHARE:
            warn(
                f"after {config.steps} steps the EMA, which is exported, is still {stale:.0%} the "
                "first weights; set ema_warmup=true, or lower ema_decay"
            )

    def _log(self) -> dict[str, float]:
        metrics, notes = self._metrics.read(self.step)
        if self._monitor:
            self._monitor.log(self.step, metrics)
            for note in (*notes, self.recipe.review(self.step, metrics)):
                if note:
                    self._monitor.warn_once(note)
        return metrics

    def _validate(self) -> None:
        if not self.config.data.validation:
            return
        result = self.recipe.validate(self.engine.averaged_weights())
        if result and self._monitor:
            self._monitor.validation(self.step, result)

    def _save(self) -> None:
        record = Record(
            step=self.step,
            seconds=self._stopwatch.seconds,
            config=to_plain(self.config),
            model=self.recipe.model_config(),
            sources=self._sources,
            changes=self._changes,
            bad_steps=self._health.bad_steps,
        )
        # A bad checkpoint never takes the place of a good one.
        keep = self.config.keep_checkpoints if self._health.good else 0
        _checkpoints.save(self.run, self.engine.state(), record, self.ranks, keep)
        self._save_is_owed = False

    def _export(self) -> None:
        weights = self.engine.averaged_weights()
        if self.ranks.first:
            self.recipe.export(weights, self.run / "model")
            faults = self._health.lasting()
            self._write_config(self.run / "model", faults)
            for fault in faults:
                warn(f"the model may be spoiled: {fault}; {_checkpoints.way_back(self.run)}")
        self.ranks.barrier()

    def _write_config(self, folder: Path, faults: Sequence[str] = ()) -> None:
        """The comments say what the config's names stood for, and what it was before each resume."""
        notes = [f"{name} is {value}" for name, value in self._sources.items()]
        for change in self._changes:
            notes.append(f"after step {change.step}, changed {_resuming.in_words(change)}")
        notes += faults
        config = to_yaml(stored_config(self._recorded_config))
        write_text(folder / TRAINING_CONFIG, config + "".join(f"# {note}\n" for note in notes))


@contextlib.contextmanager
def _stop_requests() -> Iterator[threading.Event]:
    """Gives an event that is set by SIGTERM, which schedulers send before they take a machine back."""
    requested = threading.Event()
    if threading.current_thread() is not threading.main_thread():
        yield requested
        return
    previous = signal.signal(signal.SIGTERM, lambda *_: requested.set())
    try:
        yield requested
    finally:
        signal.signal(signal.SIGTERM, previous)
