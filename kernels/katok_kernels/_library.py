"""Registration of custom ops under `torch.ops.katok`, and the short way round the dispatcher.

A Python op costs tens of microseconds in the dispatcher, which is longer than many of the kernels run. So a call on
plain tensors that nothing watches or transforms goes straight to its function.
"""

import enum
from collections.abc import Callable, Sequence
from typing import Any, TypeVar, cast

import torch
from torch import Tensor

from ._autograd import autograd_kernel, direct_function, in_forward_mode, transformed

Function = TypeVar("Function", bound=Callable[..., Any])

_LIBRARY = torch.library.Library("katok", "DEF")
_NUMBER_TYPES = {
    "int": (int,),
    "SymInt": (int,),
    "Optional[int]": (int, type(None)),
    "Optional[SymInt]": (int, type(None)),
    "float": (float,),
    "bool": (bool,),
}
PLAIN_TYPES = (Tensor, torch.nn.Parameter)

_functions: dict[str, Callable[..., Any]] = {}  # each op's body
_with_gradients: dict[str, Callable[..., Any]] = {}  # the same, recorded for autograd

_dispatch_modes = torch._C._len_torch_dispatch_stack
_function_modes = torch._C._is_torch_function_mode_enabled
_profiling = torch._C._autograd._profiler_enabled
_tracing = torch._C._is_tracing


def _watched() -> bool:
    """Whether a mode, a transform, a tracer or the profiler must see the op."""
    return bool(
        _dispatch_modes()
        or _function_modes()
        or transformed()
        or _profiling()
        or _tracing()
        or in_forward_mode()
    )


class Route(enum.Enum):
    """The shortest way that a call may take."""

    DISPATCHER = enum.auto()
    AUTOGRAD = enum.auto()
    BARE = enum.auto()


def route_of(tensors: Sequence[Any]) -> Route:
    """The route for a call on these tensors, of which all but the first may be None."""
    if torch.compiler.is_compiling() or _watched() or tensors[0].is_meta:
        return Route.DISPATCHER
    wants_gradient = False
    for x in tensors:
        if x is None:
            continue
        if type(x) not in PLAIN_TYPES or x.is_neg():  # the dispatcher resolves these
            return Route.DISPATCHER
        wants_gradient = wants_gradient or x.requires_grad
    return Route.AUTOGRAD if wants_gradient and torch.is_grad_enabled() else Route.BARE


def custom_op(name: str, *, fake: Callable[..., Any]) -> Callable[[Function], Function]:
    """Like `torch.library.custom_op`, whose first call imports the compiler and so takes seconds."""

    def register(function: Function) -> Function:
        schema = torch.library.infer_schema(function, mutates_args=(), op_name=name)
        _LIBRARY.define(schema, tags=(torch.Tag.pt2_compliant_tag,))
        _LIBRARY.impl(name, function, "CompositeExplicitAutograd")
        torch.library.register_fake(f"katok::{name}", fake, lib=_LIBRARY)
        _functions[name] = function
        return cast(Function, _caller(name, function))

    return register


def _caller(name: str, function: Callable[..., Any]) -> Callable[..., Any]:
    op = getattr(torch.ops.katok, name).default
    tensor_places = [
        place
        for place, argument in enumerate(op._schema.arguments)
        if "Tensor" in str(argument.type)
    ]

    numbers = [
        (place, _NUMBER_TYPES[str(argument.real_type)])
        for place, argument in enumerate(op._schema.arguments)
        if str(argument.real_type) in _NUMBER_TYPES
    ]

    def call(*arguments: Any) -> Any:
        route = route_of([arguments[place] for place in tensor_places])
        if route is Route.DISPATCHER:
            return op(*arguments)
        for place, types in numbers:
            # The dispatcher converts NumPy's scalars, and an int to a float.
            if type(arguments[place]) not in types:
                return op(*arguments)
        if route is Route.AUTOGRAD:
            return _with_gradients.get(name, op)(*arguments)
        return function(*arguments)

    return call


def differentiable(name: str, save: Callable[..., None], backward: Callable[..., Any]) -> None:
    """Gives an op its gradient. `save(ctx, inputs, output)` keeps what `backward(ctx, *gradients)` needs."""
    op = getattr(torch.ops.katok, name).default
    _LIBRARY.impl(name, autograd_kernel(op, save, backward), "Autograd", with_keyset=True)
    _with_gradients[name] = direct_function(name, _functions[name], save, backward)


def _refuse_second_derivative(ctx: Any, *gradients: Any) -> None:
    raise RuntimeError(
        "katok's kernels have no second derivative; use backend='reference', or for the drop-in "
        "functions run the forward pass inside sdpa_kernel(SDPBackend.MATH) with backend=None"
    )


def backward_op(name: str, *, fake: Callable[..., Any]) -> Callable[[Function], Function]:
    """A custom op that computes gradients. Differentiating it raises, where torch would only warn."""

    def register(function: Function) -> Function:
        op = custom_op(name, fake=fake)(function)
        differentiable(name, lambda *_: None, _refuse_second_derivative)
        return op

    return register


def constant_when_compiled(function: Function) -> Function:
    """Like `torch.compiler.assume_constant_result`, which also imports the compiler."""
    function._dynamo_marked_constant = True  # type: ignore[attr-defined]
    return function


def contiguous(x: torch.Tensor | None) -> torch.Tensor | None:
    """For optional arguments. Ops fix layouts inside, where no compiler pass can change them again."""
    return None if x is None else x.contiguous()


def as_rows(x: Tensor) -> Tensor:
    """(..., C) -> (rows, C), with a contiguous last axis. It is a view where the strides allow one."""
    if x.ndim != 2:
        x = x[None].flatten(0, -2)
    return x if x.stride(1) == 1 else x.contiguous()
