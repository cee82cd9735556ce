"""One process that loads ahead, as seen from inside it and from its rank."""

import contextlib
import multiprocessing
import signal
import socket
import traceback
from collections.abc import Callable
from typing import Any, NamedTuple

import torch

from .._base import InputError
from ._channel import receive, send

_EXIT_SECONDS = 5  # for which a process that is ending is awaited

_to_rank: socket.socket | None = None  # set only inside a worker


class _Reading(NamedTuple):
    name: str


class _Failure(NamedTuple):
    error: Exception


def announce(name: str) -> None:
    """Says what a job is about to read. It shows that the worker lives, and names what stopped it."""
    if _to_rank is not None:
        # A rank that has gone is noticed when the result is sent, and is no fault of the clip.
        with contextlib.suppress(ConnectionError):
            send(_to_rank, _Reading(name))


class Worker:
    def __init__(self, make: Callable[[Any], Any]) -> None:
        self.is_busy = False
        self.silence = 0.0  # seconds that the rank has waited since the worker last spoke
        self._reading: str | None = None
        self._channel, theirs = socket.socketpair()
        self._channel.setblocking(True)
        self._process = multiprocessing.Process(
            target=_serve, args=(make, theirs, self._channel), daemon=True
        )
        with theirs:
            self._process.start()

    def run(self, job: Any, pin: bool) -> Any:
        """Returns the job's result, or raises its error."""
        self._hear(None)
        self.is_busy = True
        try:
            send(self._channel, job)
            while isinstance(reply := receive(self._channel, pin=pin), _Reading):
                self._hear(reply.name)
        except (EOFError, ConnectionError):
            raise ChildProcessError(self._cause_of_death()) from None
        finally:
            self.is_busy = False
        if isinstance(reply, _Failure):
            raise reply.error
        return reply

    def activity(self) -> str:
        return f" while it read {self._reading}" if self._reading else ""

    def kill(self) -> None:
        """Ends the process, and with that any call of `run`."""
        self._process.kill()
        with contextlib.suppress(OSError):
            self._channel.shutdown(socket.SHUT_RDWR)

    def close(self) -> None:
        self._process.join(_EXIT_SECONDS)
        self._channel.close()

    def _hear(self, reading: str | None) -> None:
        self._reading = reading
        self.silence = 0.0

    def _cause_of_death(self) -> str:
        self._process.join(_EXIT_SECONDS)
        status = self._process.exitcode or 0
        if status >= 0:
            return f"a data worker ended with status {status}{self.activity()}"
        cause = f"a data worker was killed by signal {-status}{self.activity()}"
        if -status == signal.SIGKILL:
            return f"{cause}; if memory ran out, use fewer workers"
        return f"{cause} ({signal.strsignal(-status)})"


def _serve(make: Callable[[Any], Any], channel: socket.socket, ranks_end: socket.socket) -> None:
    """Does jobs until the rank kills this process, or itself dies."""
    global _to_rank
    _to_rank = channel
    ranks_end.close()
    channel.setblocking(True)
    # A scheduler signals the whole process group, and the trainer needs its workers until it has saved.
    signal.signal(signal.SIGTERM, signal.SIG_IGN)
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    torch.set_num_threads(1)
    with contextlib.suppress(EOFError, ConnectionError):
        while True:
            send(channel, _outcome(make, receive(channel)))


def _outcome(make: Callable[[Any], Any], job: Any) -> Any:
    try:
        return make(job)
    except (InputError, OSError) as error:
        return _Failure(error)
    except Exception:
        return _Failure(RuntimeError(f"a data worker failed:\n{traceback.format_exc()}"))
