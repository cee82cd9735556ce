import pytest

from katok.data import _indexing, _stamps


@pytest.fixture
def indexes(tmp_path_factory, monkeypatch):
    """The folder of indexes. Even a small set that was only just written gets one."""
    folder = tmp_path_factory.mktemp("indexes")
    monkeypatch.setenv("KATOK_INDEX_DIR", str(folder))
    monkeypatch.setattr(_indexing, "_STORED_CLIPS", 1)
    monkeypatch.setattr(_stamps, "_SETTLING_NANOSECONDS", 0)
    return folder
