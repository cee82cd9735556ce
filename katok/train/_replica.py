"""A whole copy of a network on every rank, trained with few launches and few messages.

FSDP, DDP and autocast each do some work for every parameter at every step, and on a fast GPU the host cannot keep up
with that. Here the weights are cast in one call, and gradients are gathered and summed a bucket at a time.
"""

import contextlib
import functools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import torch
import torch.distributed as dist
from torch import Tensor, nn

from .._base import Ranks
from .._nn import block_linears

_BUCKETS = 8  # the sum of one overlaps the backward pass of the next
_ALIGNMENT = 8  # values; the fused optimiser is slower on a gradient that starts elsewhere


class _Slot(NamedTuple):
    """A parameter's place in its module, and the two tensors that take turns there."""

    parameters: dict[str, Any]  # the module's own table
    name: str
    master: nn.Parameter  # float32; the optimiser's
    working: nn.Parameter  # the passes'; a copy in bfloat16, or the master's memory


class _Bucket:
    """Parameters whose float32 gradients lie in one tensor, `total`."""

    def __init__(self, slots: Sequence[_Slot]) -> None:
        self.slots = sorted(slots, key=lambda slot: slot.master.numel() % _ALIGNMENT != 0)
        self.total = slots[0].master.new_zeros(sum(slot.master.numel() for slot in slots))
        self._gradients = self._parts_of(self.total)
        self.awaited = 0  # gradients that this pass has yet to bring

    def gather(self, *, add: bool, fill_in: bool) -> None:
        """Moves the working weights' gradients to the masters'. With `fill_in`, a missing one counts as zeros."""
        flat = torch.empty_like(self.total) if add else self.total
        parts = self._parts_of(flat) if add else self._gradients
        found = [slot.working.grad for slot in self.slots]
        if any(gradient is None for gradient in found):
            flat.zero_()

        by_dtype: dict[torch.dtype, tuple[list[Tensor], list[Tensor]]] = {}
        for part, gradient in zip(parts, found, strict=True):
            if gradient is not None:
                targets, sources = by_dtype.setdefault(gradient.dtype, ([], []))
                targets.append(part)
                sources.append(gradient)
        for targets, sources in by_dtype.values():
            torch._foreach_copy_(targets, sources)
        if add:
            self.total += flat

        for slot, gradient, of_total in zip(self.slots, found, self._gradients, strict=True):
            slot.working.grad = None
            if fill_in or gradient is not None:
                slot.master.grad = of_total

    def _parts_of(self, flat: Tensor) -> list[Tensor]:
        parts = flat.split([slot.master.numel() for slot in self.slots])
        return [part.view_as(slot.master) for part, slot in zip(parts, self.slots, strict=True)]


class Replica:
    """Leaves the sum of the ranks' gradients on the module's parameters. With `half`, blocks run on bfloat16 copies."""

    averaged_over = 1

    def __init__(self, module: nn.Module, ranks: Ranks, *, half: bool) -> None:
        self._ranks = ranks
        self._slots = _slots_of(module, half)
        copied = [slot for slot in self._slots if slot.working.dtype != slot.master.dtype]
        self._masters: list[Tensor] = [slot.master for slot in copied]
        self._copies: list[Tensor] = [slot.working for slot in copied]

        # The backward pass reaches the last parameters first.
        self._buckets = [_Bucket(slots) for slots in _equal_parts(self._slots[::-1])]
        for bucket in self._buckets:
            for slot in bucket.slots:
                arrived = functools.partial(self._arrived, bucket)
                slot.working.register_post_accumulate_grad_hook(arrived)
        self._pending: list[_Bucket] = []  # of the backward pass under way
        self._first = True  # of the step's passes
        self._last = True
        self._sums: list[Any] = []

        # Nothing else keeps the ranks' weights equal, so they must start with the same bits.
        if ranks.size > 1:
            for tensor in module.state_dict().values():
                if tensor.numel():
                    dist.broadcast(tensor, src=0)

    @contextlib.contextmanager
    def computing(self) -> Iterator[None]:
        """Inside, the module holds the working weights."""
        if self._copies:
            with torch.no_grad():
                torch._foreach_copy_(self._copies, self._masters)
        for slot in self._slots:
            slot.parameters[slot.name] = slot.working
        self._first = True
        try:
            yield
        finally:
            for slot in self._slots:
                slot.parameters[slot.name] = slot.master

    def prepare(self, last: bool) -> None:
        """Ranks talk only in the last pass of a step."""
        self._last = last

    def backward(self, loss: Tensor) -> None:
        for slot in self._slots:  # another network's loss may have passed through this one
            slot.working.grad = None
        for bucket in self._buckets:
            bucket.awaited = len(bucket.slots)
        self._pending = self._buckets[::-1]
        loss.backward()

        # What remains holds a parameter that the loss did not use.
        while self._pending:
            self._send(self._pending.pop())
        while self._sums:
            self._sums.pop().wait()
        self._first = False

    def _arrived(self, bucket: _Bucket, _: Tensor) -> None:
        """Buckets leave in a fixed order, since every rank must sum the same one at the same time."""
        bucket.awaited -= 1
        while self._pending and not self._pending[-1].awaited:
            self._send(self._pending.pop())

    def _send(self, bucket: _Bucket) -> None:
        shared = self._ranks.size > 1
        # Another rank may have used a parameter that this one did not.
        bucket.gather(add=not self._first, fill_in=shared)
        if shared and self._last:
            self._sums.append(dist.all_reduce(bucket.total, async_op=True))


def _slots_of(module: nn.Module, half: bool) -> list[_Slot]:
    halved = set(block_linears(module)) if half else set()
    slots = []
    for owner in module.modules():
        table = vars(owner)["_parameters"]  # `setattr` would take a millisecond a step
        for name, master in owner.named_parameters(recurse=False):
            if master.requires_grad and master.numel():
                dtype = torch.bfloat16 if owner in halved else master.dtype
                slots.append(_Slot(table, name, master, nn.Parameter(master.detach().to(dtype))))
    return slots


def _equal_parts(slots: Sequence[_Slot]) -> list[list[_Slot]]:
    """Cuts the slots, in order, into parts with about as many values each."""
    values = sum(slot.master.numel() for slot in slots)
    parts: dict[int, list[_Slot]] = {}
    before = 0
    for slot in slots:
        parts.setdefault(before * _BUCKETS // values, []).append(slot)
        before += slot.master.numel()
    return list(parts.values())
