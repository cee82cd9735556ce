"""WebDataset shards. They are indexed, not streamed, so that any rank can fetch any clip."""

import functools
import json
import tarfile
from pathlib import Path
from typing import BinaryIO, NamedTuple, cast

from .._base import one_line
from ..video import suffix_of
from ._kinds import Kind, kind_of
from ._passed_over import PassedOver
from ._worker import announce

_LABEL_SUFFIXES = (".cls", ".json")
_MEMBERS_ANNOUNCED = 1000  # at a time, so that a long shard does not seem stuck


class Member(NamedTuple):
    name: str
    offset: int
    size: int


class Shard(NamedTuple):
    name: str
    members: list[Member]  # those that are clips
    classes: list[str | None]
    passed_over: PassedOver
    damage: str | None


def list_shard(root: Path, name: str, images: bool) -> Shard:
    """Returns the clips of an uncompressed tar file, and what else it holds."""
    members = []
    keys = []  # of each clip; the files of a sample share theirs
    labels: dict[str, str] = {}
    passed_over = PassedOver()
    damage = None
    announce(name)
    try:
        with tarfile.open(root / name, "r:") as shard:
            for count, member in enumerate(filter(tarfile.TarInfo.isfile, shard), 1):
                if count % _MEMBERS_ANNOUNCED == 0:
                    announce(name)
                folder, _, file = member.name.rpartition("/")
                key = f"{folder}/{file.partition('.')[0]}"
                opener = functools.partial(_open_member, shard, member)
                kind = kind_of(file, opener, may_be_animated=not images)
                if kind is Kind.VIDEO or (kind is Kind.STILL and images):
                    members.append(Member(member.name, member.offset_data, member.size))
                    keys.append(key)
                elif kind is not Kind.HIDDEN and suffix_of(file) in _LABEL_SUFFIXES:
                    if label := _label(opener().read()):
                        labels[key] = label
                elif kind is not Kind.LIST:  # a caption is part of its sample
                    passed_over.add(kind.value, f"{name}/{member.name}")
            if (
                shard.offset >= (root / name).stat().st_size
            ):  # a whole one ends with blocks of zeros
                raise tarfile.ReadError("its end is missing")
    except tarfile.TarError as error:
        outcome = f"{len(members)} clips were found in it"
        damage = f"{root / name} is damaged or compressed ({one_line(error)}); {outcome}"
    return Shard(name, members, [labels.get(key) for key in keys], passed_over, damage)


def _open_member(shard: tarfile.TarFile, member: tarfile.TarInfo) -> BinaryIO:
    return cast(BinaryIO, shard.extractfile(member))


def _label(data: bytes) -> str | None:
    """Returns the text of a `.cls` member, or the `label` or `class` of a `.json` one."""
    text = data.decode("utf-8-sig", "replace").strip()
    try:
        value = json.loads(text)
    except ValueError:
        return None if text.startswith("{") else text
    if isinstance(value, dict):
        value = value.get("label", value.get("class"))
    return str(value) if isinstance(value, str | int) else None
