"""CUDA's rules, applied to every op: where its result lies, what it refuses, and when the host waits."""

import functools
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode

from .ledger import DeviceMixUp, Ledger, caller
from .memory import CPU, Side, names_cuda, put, side_of, tensors_in, unmasked

_COMPOSITE = torch._C.DispatchKey.CompositeImplicitAutograd
_BODY = torch._C.DispatchKey.CompositeExplicitAutograd

_ALLOCATIONS = {"empty", "empty_like", "empty_strided", "new_empty", "new_empty_strided"}
_NO_KERNEL = _ALLOCATIONS | {
    "_local_scalar_dense", "_unsafe_view", "is_pinned", "is_same_size", "lift_fresh", "record_stream", "resize_",
    "set_", "squeeze_", "t_", "transpose_", "unsafe_split", "unsqueeze_", "as_strided_", "detach_",
}  # fmt: skip
# The host needs their answer, or the size of their result.
_WAITING = {
    "_linalg_check_errors", "_linalg_eigh", "_linalg_svd", "_local_scalar_dense", "_unique2", "bincount", "equal",
    "masked_select", "nonzero", "unique_consecutive", "unique_dim",
}  # fmt: skip
_INDEXING = {"index", "index_put", "index_put_", "_index_put_impl_"}
_COPIES = {"copy_", "_foreach_copy_"}


@functools.cache
def _is_composite(op: Any) -> bool:
    """Asks the C++ dispatcher, since the op's own answer counts the compiler's rules, as for batch norm."""
    has_kernel = torch._C._dispatch_has_kernel_for_dispatch_key
    return op.namespace == "aten" and has_kernel(op.name(), _COMPOSITE)


def _on_device(x: Tensor) -> bool:
    return side_of(x) is Side.DEVICE


class Rules(TorchDispatchMode):
    def __init__(self, ledger: Ledger) -> None:
        super().__init__()
        self.ledger = ledger
        self.generators: dict[int, torch.Generator] = {}  # those on the device, by identity
        self.moving = False  # a copy between the sides is under way
        self._in_launcher = False

    def __torch_dispatch__(
        self, op: Any, types: Any, args: tuple = (), kwargs: dict[str, Any] | None = None
    ) -> Any:
        kwargs = dict(kwargs or {})
        if self.moving:
            return op(*args, **kwargs)
        inputs = list(tensors_in((args, tuple(kwargs.values()))))
        side = self._side(inputs, kwargs)
        if side is Side.DEVICE and op.namespace == "katok":
            return self._fused(op, args, inputs)
        if side is Side.DEVICE and _is_composite(op):  # these arrive whole where autograd is off
            with self:
                return op._op_dk(_COMPOSITE, *args, **kwargs)

        name = op.overloadpacket.__name__
        self._check_generator(op, kwargs.get("generator"), side)
        if name in _COPIES:
            side = self._copy(args, kwargs)
        elif side is Side.DEVICE:
            self._check_inputs(op, args, inputs, kwargs)
        if names_cuda(kwargs.get("device")):
            kwargs["device"] = CPU
        if kwargs.get("pin_memory"):
            kwargs["pin_memory"] = False

        result = op(*args, **kwargs)
        if side is Side.HOST:
            return result
        for x in tensors_in(result):
            put(x, side)
        if side is Side.DEVICE:
            self._account(op, name, result, lambda: op(*args, **kwargs))
        return result

    def _side(self, inputs: list[Tensor], kwargs: dict[str, Any]) -> Side:
        device = kwargs.get("device")
        if names_cuda(device):
            return Side.DEVICE
        # Python's bindings always pass `pin_memory`. Calls from C++ name the CPU, since that is all they see.
        if device is not None and (device.type != "cpu" or kwargs.get("pin_memory") is not None):
            return Side.HOST
        sides = {side_of(x) for x in inputs}
        if Side.DEVICE in sides:
            return Side.DEVICE
        if any(x.ndim and side_of(x) is Side.HOST for x in inputs) or sides == {Side.HOST}:
            return Side.HOST
        return Side.EITHER

    def _check_generator(self, op: Any, generator: torch.Generator | None, side: Side) -> None:
        if generator is None or side is Side.EITHER:
            return
        if (generator._cdata in self.generators) != (side is Side.DEVICE):
            raise DeviceMixUp(f"{op} got a generator of the other device, at {caller()}")

    def _copy(self, args: tuple, kwargs: dict[str, Any]) -> Side:
        """Copies may cross between the sides."""
        target = side_of(next(tensors_in(args[0])))
        source = side_of(next(tensors_in(args[1])))
        if target is Side.EITHER:
            return source
        non_blocking = args[2] if len(args) > 2 else kwargs.get("non_blocking")
        if {target, source} == {Side.HOST, Side.DEVICE} and not non_blocking:
            self.ledger.wait("a copy between host and device")
        return target

    def _check_inputs(
        self, op: Any, args: tuple, inputs: list[Tensor], kwargs: dict[str, Any]
    ) -> None:
        name = op.overloadpacket.__name__
        if name.endswith("_like") or name.startswith("new_"):  # these read only the shape
            return
        if name in _INDEXING:
            self._check_indexing(name, *args[:3])
            return
        on_host = [x for x in inputs if side_of(x) is Side.HOST]
        # Elementwise ops take a scalar from the host, unless they are to write it.
        written = op._schema.is_mutable and any(x is inputs[0] for x in on_host)
        joined = name in ("cat", "stack") and any(x.numel() for x in on_host)
        if written or joined or any(x.ndim for x in on_host):
            raise DeviceMixUp(f"{op} got tensors of both the host and the device, at {caller()}")
        counts_repeats = op is torch.ops.aten.repeat_interleave.Tensor
        if name in _WAITING or (counts_repeats and kwargs.get("output_size") is None):
            self.ledger.wait(name)

    def _check_indexing(self, name: str, x: Tensor, indices: list, values: Any = None) -> None:
        if side_of(x) is Side.HOST:
            raise DeviceMixUp(f"{name} on a host tensor got a tensor of the device, at {caller()}")
        for index in tensors_in(indices):
            if index.dtype == torch.bool or side_of(index) is Side.HOST:
                self.ledger.wait(f"{name} by a mask or by the host's indices")
        if values is not None and side_of(values) is Side.HOST:
            if values.ndim:
                raise DeviceMixUp(f"{name} got values of the host, at {caller()}")
            self.ledger.wait(f"{name} of a number")

    def _account(self, op: Any, name: str, result: Any, again: Callable[[], Any]) -> None:
        if name in _ALLOCATIONS and self._in_launcher:
            result.zero_()  # no kernel will fill it, and the launcher may read a count from it
        if op.is_view or name in _NO_KERNEL or (isinstance(result, Tensor) and not result.numel()):
            return
        self.ledger.launch(name)
        if not self._in_launcher:
            self._capture(result, again)

    def _capture(self, result: Any, again: Callable[[], Any]) -> None:
        """A graph's step reads and writes the same memory as when it was captured."""

        def step() -> None:
            for old, new in zip(tensors_in(result), tensors_in(again()), strict=True):
                old.copy_(new)

        if self.ledger.capture is not None:
            self.ledger.capture.append(step)

    def _fused(self, op: Any, args: tuple, inputs: list[Tensor]) -> Any:
        """One of katok's ops. Its real Triton launcher is counted, and the C++ kernel gives the numbers."""
        from katok_kernels._launch import recording

        *operands, backend = args
        if any(side_of(x) is Side.HOST for x in inputs):
            raise DeviceMixUp(f"{op} got a tensor of the host, at {caller()}")
        if backend != "triton":
            raise DeviceMixUp(f"{op} got tensors of the device for back end {backend!r}")
        for x in inputs:
            put(x, Side.DEVICE)

        self._in_launcher = True
        try:
            with recording() as launches, self:
                op._op_dk(_BODY, *args)
        finally:
            self._in_launcher = False
        for launch in launches:
            if not all(map(_on_device, tensors_in(launch.arguments))):
                raise DeviceMixUp(f"{op} launched a kernel on the host's memory")
            self.ledger.launch(launch.kernel.fn.__name__)

        def on_the_cpu() -> Any:
            with unmasked():
                return op(*operands, "cpu")

        result = on_the_cpu()
        self._capture(result, on_the_cpu)
        for x in tensors_in(result):
            put(x, Side.DEVICE)
        return result
