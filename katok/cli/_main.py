"""Choosing a command, and turning failures into one line."""

import contextlib
import importlib
import io
import os
import signal
import sys
import warnings
from collections.abc import Sequence
from typing import Any, NoReturn

from .._base import InputError, KatokWarning, one_line

_COMMANDS = {
    "demo": "tokenize a drawn clip, or yours, and show what was kept",
    "encode": "a video to a .katok token file, or many to a folder",
    "decode": "a .katok token file to a video",
    "reconstruct": "a video to tokens and back",
    "info": "the back ends here, or what a file holds",
    "train": "train a tokenizer or a generator",
    "cache": "encode a data set once, for training generators",
    "sample": "generate videos",
    "eval reconstruction": "PSNR, SSIM, LPIPS, rFVD and rFID on a data set",
    "eval generation": "gFVD, and the mask prior's analyses",
    "analyze": "an HTML report on what a tokenizer keeps",
}


def _usage() -> str:
    lines = "".join(f"  {name:<21} {summary}\n" for name, summary in _COMMANDS.items())
    head = "usage: katok COMMAND [options]\n\nAdaptive video tokenization."
    return f"{head}\n\n{lines}\n`katok COMMAND --help` gives the options."


def _show_warning(message: Warning | str, category: type[Warning], *_: Any, **__: Any) -> None:
    print(f"katok: warning: {one_line(Exception(message))}", file=sys.stderr)


def _terminate(number: int, _: Any) -> NoReturn:
    """Ends by an exception, so that partial outputs are removed on the way out."""
    raise SystemExit(128 + number)


def _dispatch(arguments: list[str]) -> None:
    for name in _COMMANDS:
        words = name.split()
        if arguments[: len(words)] == words:
            from ._parsing import parse
            from ._results import only_the_result

            command = importlib.import_module(f"._{'_'.join(words)}", __package__)
            args = parse(command.Arguments, f"katok {name}", arguments[len(words) :])
            with only_the_result() if getattr(args, "json", False) else contextlib.nullcontext():
                command.run(args)
            return
    if arguments == ["--version"]:
        print(f"katok {importlib.import_module('katok').__version__}")
    elif not arguments or {"-h", "--help"} & set(arguments[:2]):
        print(_usage())
    else:
        given = " ".join(arguments[:2]) if arguments[0] == "eval" else arguments[0]
        raise InputError(f"unknown command {given!r}; choose from {', '.join(_COMMANDS)}")


def _is_expected(error: Exception) -> bool:
    """Tells whether the cause lies in the input or the machine. Anything else is our fault, and keeps its traceback."""
    if isinstance(error, InputError | OSError | MemoryError):
        return True
    if type(error).__name__ in (
        "BackendUnavailable",
        "OutOfMemoryError",
    ):  # by name, so as not to import torch
        return True
    if isinstance(error, ValueError | RuntimeError):
        return str(error).startswith("backend ") or "allocate memory" in str(error)
    return False


def run(arguments: Sequence[str]) -> int:
    """Runs a command, and gives its exit status."""
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            warnings.simplefilter("default", KatokWarning)
            _dispatch(list(arguments))
    except KeyboardInterrupt:
        print("katok: interrupted", file=sys.stderr)
        return 128 + signal.SIGINT
    except Exception as error:
        if not _is_expected(error) or os.environ.get("KATOK_TRACEBACK"):
            raise
        print(f"katok: error: {one_line(error)}", file=sys.stderr)
        return 1
    return 0


def main() -> NoReturn:
    signal.signal(signal.SIGTERM, _terminate)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(
            errors="backslashreplace"
        )  # a name that the locale cannot spell is no reason to fail
    sys.exit(run(sys.argv[1:]))
