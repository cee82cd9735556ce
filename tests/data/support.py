"""What the tests of folders and lists share."""

import io
import tarfile

from katok.data import list_clips


def touch(root, *names):
    for name in names:
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).touch()


def write_shard(path, members):
    path.parent.mkdir(parents=True, exist_ok=True)
    with tarfile.open(path, "w") as shard:
        for name, data in members.items():
            info = tarfile.TarInfo(name)
            info.size = len(data)
            shard.addfile(info, io.BytesIO(data))


def listed(data, **options):
    found = list_clips(data, **options)
    return [
        (clip.name, found.classes[clip.label] if clip.label >= 0 else None) for clip in found.clips
    ]
