"""Sending values between a rank and its own workers.

A tensor crosses a socket as plain bytes. That takes no /dev/shm and no file descriptor for each
tensor, and a view sends only its own elements.
"""

import io
import pickle
import socket
from typing import Any

import torch
from torch import Tensor

_LENGTH_BYTES = 8


class _Packer(pickle.Pickler):
    """Sets tensors aside, and leaves their numbers in the pickle."""

    def __init__(self, file: io.BytesIO) -> None:
        super().__init__(file)
        self.tensors: list[Tensor] = []

    def persistent_id(self, value: Any) -> int | None:
        if not isinstance(value, Tensor):
            return None
        self.tensors.append(value.detach().contiguous())
        return len(self.tensors) - 1


class _Unpacker(pickle.Unpickler):
    def __init__(self, skeleton: bytes, tensors: list[Tensor]) -> None:
        super().__init__(io.BytesIO(skeleton))
        self._tensors = tensors

    def persistent_load(self, number: int) -> Tensor:
        return self._tensors[number]


def _taken_apart(value: Any) -> tuple[bytes, list[Tensor]]:
    skeleton = io.BytesIO()
    packer = _Packer(skeleton)
    packer.dump(value)
    return skeleton.getvalue(), packer.tensors


def pinned(value: Any) -> Any:
    """Returns a copy of `value` whose tensors are in pinned memory."""
    skeleton, tensors = _taken_apart(value)
    return _Unpacker(skeleton, [tensor.pin_memory() for tensor in tensors]).load()


def send(channel: socket.socket, value: Any) -> None:
    skeleton, tensors = _taken_apart(value)
    layouts = [(tuple(tensor.shape), tensor.dtype) for tensor in tensors]
    header = pickle.dumps((skeleton, layouts))
    channel.sendall(len(header).to_bytes(_LENGTH_BYTES) + header)
    for tensor in tensors:
        if tensor.numel():
            channel.sendall(_bytes_of(tensor))


def receive(channel: socket.socket, *, pin: bool = False) -> Any:
    """Waits for the next value. Raises `EOFError` if the other end has gone."""
    length = int.from_bytes(_read(channel, _LENGTH_BYTES))
    skeleton, layouts = pickle.loads(_read(channel, length))
    tensors = [torch.empty(shape, dtype=dtype, pin_memory=pin) for shape, dtype in layouts]
    for tensor in tensors:
        if tensor.numel():
            _fill(channel, _bytes_of(tensor))
    return _Unpacker(skeleton, tensors).load()


def _bytes_of(tensor: Tensor) -> memoryview:
    flat = tensor.as_strided((tensor.numel(),), (1,))  # one element may have had any stride
    return flat.view(torch.uint8).numpy().data


def _read(channel: socket.socket, length: int) -> bytearray:
    data = bytearray(length)
    _fill(channel, memoryview(data))
    return data


def _fill(channel: socket.socket, space: memoryview) -> None:
    while space:
        # One call takes a whole batch, so this thread does not compete for the interpreter's lock.
        count = channel.recv_into(space, 0, socket.MSG_WAITALL)
        if not count:
            raise EOFError
        space = space[count:]
