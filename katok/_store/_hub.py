"""Hub ids, written `owner/name` or `owner/name@revision`, and the downloads that they stand for."""

import contextlib
import re
from pathlib import Path
from typing import Any

from .._base import InputError, PathLike, one_line, require

_HUB_ID = re.compile(r"(?P<repository>\w[\w.-]*/\w[\w.-]*)(?:@\w[\w./+-]*)?")
_COMMIT = re.compile(r"[0-9a-f]{40}")

_commits: dict[str, str] = {}


def looks_like_hub_id(name: PathLike) -> bool:
    found = _HUB_ID.fullmatch(name) if isinstance(name, str) else None
    return found is not None and not Path(found["repository"]).parent.exists()


def hub_commits() -> dict[str, str]:
    """Gives the commit from which this process last read each hub id."""
    return dict(_commits)


def pinned(hub_id: str) -> str:
    """Gives a hub id that has been read as `owner/name@commit`, which later pushes cannot change."""
    if hub_id not in _commits:
        return hub_id
    return f"{hub_id.partition('@')[0]}@{_commits[hub_id]}"


def download(hub_id: str, patterns: list[str], *, same_commit: bool = False) -> Path:
    """Fetches the files that match, and gives their folder.

    Args:
        same_commit: keep to the commit of the last download, even if the branch has moved since.
    """
    hub = require("huggingface_hub", "hub")
    repository, options = _arguments(pinned(hub_id) if same_commit else hub_id)
    try:
        folder = Path(hub.snapshot_download(repository, allow_patterns=patterns, **options))
    except Exception as error:  # the hub client raises its HTTP library's errors as well as its own
        raise _not_served(hub_id, error) from error
    if _COMMIT.fullmatch(folder.name):
        _commits[hub_id] = folder.name
    return folder


def list_files(hub_id: str) -> list[str]:
    """Lists a repository's files without fetching any. Offline, it lists those in the cache."""
    hub = require("huggingface_hub", "hub")
    repository, options = _arguments(hub_id)
    try:
        return hub.HfApi().list_repo_files(repository, **options)
    except Exception as error:
        with contextlib.suppress(OSError, ValueError):
            cached = hub.snapshot_download(
                repository, allow_patterns=[], local_files_only=True, **options
            )
            files = (path for path in Path(cached).rglob("*") if path.is_file())
            return [path.relative_to(cached).as_posix() for path in files]
        raise _not_served(hub_id, error) from error


def _arguments(hub_id: str) -> tuple[str, dict[str, Any]]:
    repository, _, revision = hub_id.partition("@")
    return repository, {"revision": revision} if revision else {}


def _not_served(hub_id: str, error: Exception) -> InputError:
    cause = one_line(error)[:200]
    return InputError(f"{hub_id} is not a local path, and the hub did not serve it: {cause}")
