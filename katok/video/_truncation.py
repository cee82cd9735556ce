"""Telling that a file was cut short, from the sizes that its container declares. FFmpeg just stops early."""

import io
import struct
from typing import BinaryIO

_SEGMENT, _CLUSTER = b"\x18\x53\x80\x67", b"\x1f\x43\xb6\x75"
_TS_PACKET_SIZES = (188, 192, 204)


def is_cut_short(file: BinaryIO, container: str) -> bool | None:
    """None for a container that declares no sizes."""
    size = file.seek(0, io.SEEK_END)
    if container == "mpegts":
        return all(size % packet for packet in _TS_PACKET_SIZES)
    parts = {"mov": _box_length, "matroska": _element_length, "avi": _chunk_length}.get(container.split(",")[0])
    if parts is None:
        return None
    at = 0
    while at < size:
        file.seek(at)
        length = parts(file.read(16).ljust(16, b"\0"))
        if not length:  # runs to the end, or is a trailer of some other kind
            return False
        at += length
    return at > size


def _box_length(head: bytes) -> int:
    length, kind, large = struct.unpack(">I4sQ", head)
    return 0 if not kind.isalnum() else large if length == 1 else length


def _chunk_length(head: bytes) -> int:
    length = struct.unpack_from("<I", head, 4)[0]
    return 8 + length if head[:4] == b"RIFF" and length != 0xFFFFFFFF else 0


def _element_length(head: bytes) -> int:
    """An EBML element is an id and a size, each of which gives its own width by its leading zeros."""
    id_width = 9 - head[0].bit_length()
    size_width = 9 - head[id_width].bit_length()
    if id_width > 4 or size_width > 8:
        return 0
    unknown = (1 << 7 * size_width) - 1
    length = int.from_bytes(head[id_width : id_width + size_width]) & unknown
    if length == unknown:  # a live recording: look at the children
        return id_width + size_width if head[:4] in (_SEGMENT, _CLUSTER) else 0
    return id_width + size_width + length
