"""Arguments as people give them: NumPy arrays and scalars, lists, and dtypes by name."""

import math
import numbers
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ._errors import InputError, one_line, warn

ArrayLike = Tensor | np.ndarray
DtypeLike = torch.dtype | np.dtype | type | str

_DTYPES = {
    "float32": torch.float32,
    "bfloat16": torch.bfloat16,
    "float16": torch.float16,
    "float64": torch.float64,
}
_SHORT_NAMES = {
    "fp32": "float32",
    "bf16": "bfloat16",
    "fp16": "float16",
    "fp64": "float64",
    "half": "float16",
}


def plain(value: Any) -> Any:
    """Turns NumPy and torch values into Python's own numbers, strings and lists, at any depth."""
    if isinstance(value, np.generic | np.ndarray | Tensor):
        return value.tolist()
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return value


def whole_number(name: str, value: Any) -> int:
    """Gives a Python int for any kind of scalar that holds a whole number."""
    number = plain(value)
    if isinstance(number, int) or (isinstance(number, float) and number.is_integer()):
        return int(number)
    raise InputError(f"{name} must be a whole number, not {_shown(number)}")


def real_number(name: str, value: Any) -> float:
    """Gives a Python float for any kind of scalar."""
    number = plain(value)
    if not isinstance(number, numbers.Real):
        raise InputError(f"{name} must be a number, not {_shown(number)}")
    return float(number)


def whole_numbers(name: str, given: Any) -> Tensor:
    """Gives int64 (N,) on the host, for one whole number or a list of them."""
    try:
        values = torch.as_tensor(plain(given))
    except (ValueError, RuntimeError, TypeError) as error:
        raise InputError(f"{name} must be whole numbers that fit 64 bits") from error
    if values.is_floating_point() or values.ndim > 1 or not values.numel():
        raise InputError(f"{name} must be a whole number, or a list of them that is not empty")
    return values.long().flatten()


def as_tensor(name: str, value: Any) -> Tensor:
    """Gives a tensor as it is, and converts a NumPy array or a list."""
    if isinstance(value, Tensor):
        return value
    try:
        array = np.asarray(value)
        # Torch takes no array that is read-only, reversed, or in the other byte order.
        return torch.from_numpy(np.require(array, array.dtype.newbyteorder("="), ["C", "W"]))
    except (TypeError, ValueError, RuntimeError) as error:
        raise InputError(
            f"{name} must be a tensor or an array of numbers, not {type(value).__name__}"
        ) from error


def names_dtype(value: Any) -> bool:
    """Tells a dtype from a device, for an argument that may be either."""
    if isinstance(value, str):
        return value.removeprefix("torch.") in _DTYPES | _SHORT_NAMES
    return isinstance(value, torch.dtype | np.dtype | type)


def as_dtype(value: DtypeLike) -> torch.dtype:
    """Gives the floating-point dtype that a name, a NumPy type or a torch dtype stands for."""
    if isinstance(value, str | torch.dtype):
        name = str(value).removeprefix("torch.")
    else:
        try:
            name = np.dtype(value).name
        except TypeError as error:
            raise InputError(f"dtype is not a dtype: {one_line(error)}") from error
    dtype = _DTYPES.get(_SHORT_NAMES.get(name, name))
    if dtype is None:
        raise InputError(f"dtype must be float32, bfloat16, float16 or float64, not {value}")
    return dtype


def warn_if_unscaled(video: Tensor) -> None:
    """Warns of NaN, and of floats that run from 0 to 255 where [-1, 1] is meant. This waits for the device."""
    if not video.is_floating_point() or not video.numel() or video.is_meta:
        return
    lowest = float(video.detach().amin())
    highest = float(video.detach().amax())
    if not math.isfinite(highest - lowest):
        warn("the video holds NaN or infinity, which spoils all that is made from it")
        return
    # Resizing rings a little below 0, and a reconstruction overshoots a little above 1.
    if highest > 2 and lowest > -highest / 4:
        warn(
            f"the video's values reach {highest:.0f}, but floats must be in [-1, 1]; for 0 to 255, use x / 127.5 - 1"
        )


def _shown(value: Any) -> str:
    return repr(value)[:60]
