"""The processes of a torchrun job. One process alone is a job of one rank."""

import contextlib
import datetime
import os
import threading
from collections.abc import Iterator
from concurrent.futures import Future
from dataclasses import dataclass
from typing import Any, TypeVar

import torch
import torch.distributed as dist
from torch import Tensor

from ._devices import checked_device
from ._errors import InputError, one_line

Value = TypeVar("Value")

_HOST_TIMEOUT = datetime.timedelta(
    hours=12
)  # ranks that share out a data set may finish hours apart
_HEARTBEAT_SECONDS = 10.0


@dataclass(frozen=True)
class Ranks:
    device: torch.device
    rank: int = 0
    size: int = 1
    host_group: Any = None  # for small messages that must not wait on the device
    local_rank: int = 0  # among the ranks of this node
    local_size: int = 1

    @property
    def first(self) -> bool:
        return self.rank == 0

    def sum(self, x: Tensor) -> Tensor:
        if self.size > 1:
            dist.all_reduce(x)
        return x

    def any(self, flag: bool) -> bool:
        flags = torch.tensor(int(flag))
        if self.size > 1:
            dist.all_reduce(flags, group=self.host_group)
        return bool(flags)

    def gather(self, value: Value) -> list[Value]:
        """Gives every rank's value, on every rank."""
        values = [value] * self.size
        if self.size > 1:
            dist.all_gather_object(values, value, group=self.host_group)
        return values

    def interleave(self, share: list[Value]) -> list[Value]:
        """Joins the ranks' results, where each took `items[rank::size]`, into the order of the items."""
        shares = self.gather(share)
        total = sum(map(len, shares))
        return [shares[number % self.size][number // self.size] for number in range(total)]

    def barrier(self) -> None:
        self.any(False)

    @contextlib.contextmanager
    def unhurried(self) -> Iterator[None]:
        """A block that some ranks may take any time over, and that all leave together.

        A thread keeps answering the ranks that wait, so that none times out. The block itself must
        send no message. Bad input on one rank is raised on all.
        """
        if self.size == 1:
            yield
            return
        finished = threading.Event()
        abandoned = threading.Event()
        answered: Future[None] = Future()

        def answer() -> None:
            try:
                while not abandoned.is_set() and self.any(not finished.is_set()):
                    finished.wait(_HEARTBEAT_SECONDS)
                answered.set_result(None)
            except Exception as error:  # another rank has died
                answered.set_exception(error)

        threading.Thread(target=answer, daemon=True).start()
        problem = None
        try:
            yield
        except (InputError, OSError) as error:
            problem = one_line(error)
        except BaseException:
            abandoned.set()
            raise
        finally:
            finished.set()
        answered.result()
        for reported in filter(None, self.gather(problem)):
            raise InputError(reported)


@contextlib.contextmanager
def join(device: torch.device | str | None = None) -> Iterator[Ranks]:
    """Joins the job that torchrun started, if it started this process."""
    device = checked_device(device)
    if int(os.environ.get("WORLD_SIZE", "1")) == 1:
        yield Ranks(device)
        return
    local_rank = int(os.environ.get("LOCAL_RANK", "0"))
    local_size = int(os.environ.get("LOCAL_WORLD_SIZE", "1"))
    if device.type == "cuda":
        device = torch.device("cuda", local_rank)
        torch.cuda.set_device(device)
    owner = not dist.is_initialized()
    if owner:
        dist.init_process_group("nccl" if device.type == "cuda" else "gloo")
    host_group = dist.new_group(backend="gloo", timeout=_HOST_TIMEOUT)
    ranks = Ranks(
        device, dist.get_rank(), dist.get_world_size(), host_group, local_rank, local_size
    )
    yield ranks
    ranks.barrier()
    if owner:
        dist.destroy_process_group()
