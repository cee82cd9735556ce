"""A pretend GPU: the CPU's numbers, under CUDA's rules, with a count of launches and waits."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any
from unittest import mock

import torch
import torch._dynamo  # it lists the functions of torch.cuda when it loads, and must find the real ones
from torch import Tensor

from katok_kernels import _backends, _native

from .ledger import DeviceMixUp, Ledger, caller
from .memory import CPU, CUDA, Side, looks_on_device, names_cuda, put, unmasked
from .rules import Rules
from .runtime import runtime

_Real = torch._C.TensorBase


@contextlib.contextmanager
def pretend_gpu() -> Iterator[Ledger]:
    """Inside, this process has one CUDA device, on which katok's ops choose Triton.

    CPU autocast stands in for CUDA's. `torch.compile`, worker processes and collectives do not see the device.
    """
    ledger = Ledger()
    rules = Rules(ledger)
    patches = [
        (Tensor, _tensor_attributes(rules)),
        (torch, _torch_attributes(rules)),
        (torch._C, {"_group_tensors_by_device_and_dtype": _grouping()}),
        (torch.autocast, {"__init__": _autocast_on_the_cpu()}),
        (torch.cuda, runtime(ledger)),
        (_backends, _gates()),
    ]
    with contextlib.ExitStack() as stack:
        for owner, attributes in patches:
            stack.enter_context(mock.patch.multiple(owner, **attributes))
        stack.enter_context(_without_the_cuda_library())
        # The CPU does the arithmetic, and would take hours to measure a GPU's matmul rate.
        with contextlib.suppress(ImportError, AttributeError):  # release 0.1.0 has no such setting
            stack.enter_context(mock.patch("katok._base._timing._GPU_MATMUL_SIZE", 64))
        stack.enter_context(rules)
        yield ledger


def _move(rules: Rules, x: Tensor, side: Side, dtype: torch.dtype | None, waits: bool) -> Tensor:
    """Copies `x` to the other side."""
    if waits:
        rules.ledger.wait("a copy between host and device")
    rules.ledger.launch("copy between host and device")
    rules.moving = True
    try:
        return put(_Real.to(x, dtype or x.dtype, copy=True), side)
    finally:
        rules.moving = False


def _tensor_attributes(rules: Rules) -> dict[str, Any]:
    def to(x: Tensor, *args: Any, copy: bool = False, **kwargs: Any) -> Tensor:
        if args and isinstance(args[0], Tensor):
            args = (args[0].device, args[0].dtype, *args[1:])
        device, dtype, non_blocking, layout = torch._C._nn._parse_to(*args, **kwargs)
        if device is None or device.type == "meta" or x.is_meta:
            return _Real.to(x, *args, copy=copy, **kwargs)
        if names_cuda(device) == looks_on_device(x):
            return _Real.to(x, dtype or x.dtype, copy=copy, memory_format=layout)
        side = Side.DEVICE if names_cuda(device) else Side.HOST
        return _move(rules, x, side, dtype, waits=not non_blocking)

    def new_tensor(x: Tensor, data: Any, dtype: Any = None, device: Any = None) -> Tensor:
        return torch.tensor(data, dtype=dtype or x.dtype, device=device or x.device)

    def tolist(x: Tensor) -> Any:
        if looks_on_device(x):
            rules.ledger.wait("tolist")
        with unmasked():
            return _Real.tolist(x)

    def numpy(x: Tensor, *, force: bool = False) -> Any:
        x = x.detach().cpu() if force else x
        if looks_on_device(x):
            raise DeviceMixUp(f"NumPy cannot read a tensor of the device, at {caller()}")
        with unmasked():
            return _Real.numpy(x)

    return {
        "device": property(lambda x: CUDA if looks_on_device(x) else _Real.device.__get__(x)),
        "is_cuda": property(looks_on_device),
        "is_cpu": property(lambda x: _Real.is_cpu.__get__(x) and not looks_on_device(x)),
        "get_device": lambda x: 0 if looks_on_device(x) else -1,
        "to": to,
        "cuda": lambda x, device=None, non_blocking=False: to(x, CUDA, non_blocking=non_blocking),
        "cpu": lambda x: to(x, CPU),
        "type_as": to,
        "new_tensor": new_tensor,
        "pin_memory": lambda x, *_: x,
        "record_stream": lambda x, stream: None,
        "tolist": tolist,
        "numpy": numpy,
    }


def _torch_attributes(rules: Rules) -> dict[str, Any]:
    class Generator(torch.Generator):
        def __new__(cls, device: Any = "cpu") -> "Generator":
            generator = super().__new__(cls)
            if names_cuda(device):
                rules.generators[generator._cdata] = generator
            return generator

        @property
        def device(self) -> torch.device:
            return CUDA if self._cdata in rules.generators else CPU

    def from_data(make: Callable[..., Tensor]) -> Callable[..., Tensor]:
        def placed(*args: Any, device: Any = None, **kwargs: Any) -> Tensor:
            if device is None or torch.device(device).type == "meta":
                return make(*args, device=device, **kwargs)
            return make(*args, device=CPU, **kwargs).to(device)

        return placed

    enabled = torch.is_autocast_enabled
    dtype = torch.get_autocast_dtype
    return {
        "Generator": Generator,
        "tensor": from_data(torch.tensor),
        "as_tensor": from_data(torch.as_tensor),
        "is_autocast_enabled": lambda *_: enabled("cpu"),
        "get_autocast_dtype": lambda _: dtype("cpu"),
    }


def _autocast_on_the_cpu() -> Callable[..., None]:
    real = torch.autocast.__init__

    def initialize(
        self: Any, device_type: str, dtype: Any = None, *args: Any, **kwargs: Any
    ) -> None:
        default = torch.float16 if device_type == "cuda" else None
        real(self, "cpu", dtype or default, *args, **kwargs)

    return initialize


def _grouping() -> Callable[..., dict]:
    """The optimisers group their tensors in C++, which knows only the real device."""
    real = torch._C._group_tensors_by_device_and_dtype

    def group(*args: Any) -> dict:
        return {(found[0][0][0].device, dtype): found for (_, dtype), found in real(*args).items()}

    return group


def _without_the_cuda_library() -> Any:
    """Passing over a library that was built would be worth a warning. Release 0.1.0 does not ask."""
    real = getattr(_native, "is_built", None)
    return mock.patch.object(
        _native, "is_built", lambda name: name != "cuda_compact" and real(name), create=True
    )


def _gates() -> dict[str, Any]:
    """Triton is available, as on a real device. The CUDA library's launches could not be counted."""
    real_status = _backends._status
    real_mismatch = _backends._mismatch

    def status(name: str) -> _backends.BackendStatus:
        if name in ("cpu", "reference"):
            return real_status(name)
        return _backends.BackendStatus(name == "triton", "a pretend GPU")

    def mismatch(name: str, device: str, dtype: torch.dtype | None) -> str | None:
        with mock.patch.object(_backends, "interpreting", lambda: False):
            return real_mismatch(name, device, dtype)

    return {"_status": status, "_mismatch": mismatch}
