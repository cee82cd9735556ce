"""Adaptive video tokenization.

The names in `__all__` are the public interface; modules that start with an underscore are not.
They load on first use, so that the command line starts without torch.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from ._errors import InputError, KatokWarning
    from .generator import Generator, load_generator
    from .tokenizer import KATok, TokenizerConfig, Tokens
    from .video import read_video, write_video

__all__ = [
    "Generator",
    "InputError",
    "KATok",
    "KatokWarning",
    "TokenizerConfig",
    "Tokens",
    "load_generator",
    "read_video",
    "write_video",
]

_HOMES = {
    "._errors": ("InputError", "KatokWarning"),
    ".generator": ("Generator", "load_generator"),
    ".tokenizer": ("KATok", "TokenizerConfig", "Tokens"),
    ".video": ("read_video", "write_video"),
}


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return importlib.import_module("importlib.metadata").version("katok")
    for module, names in _HOMES.items():
        if name in names:
            return getattr(importlib.import_module(module, __name__), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
