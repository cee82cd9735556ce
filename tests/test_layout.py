"""Imports point one way."""

import ast

import pytest

import katok
from tests.support import ROOT

LEVELS = {"cli": 4, "train": 3, "evaluate": 3, "losses": 2, "data": 2, "generator": 1, "tokenizer": 1, "video": 1}


def packages_imported(path):
    depth = len(path.relative_to(ROOT / "katok").parts)
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.ImportFrom) and node.level == depth:
            yield from [node.module.split(".")[0]] if node.module else (alias.name for alias in node.names)


@pytest.mark.parametrize("package", LEVELS)
def test_no_package_imports_from_a_higher_one(package):
    imported = {name for path in (ROOT / "katok" / package).glob("*.py") for name in packages_imported(path)}
    assert imported
    assert not {name for name in imported if LEVELS.get(name, 0) > LEVELS[package]}


def test_the_shared_modules_import_no_package():
    assert (
        not {name for path in (ROOT / "katok").glob("_[a-z]*.py") for name in packages_imported(path)} & LEVELS.keys()
    )


def test_every_public_name_loads():
    assert all(getattr(katok, name).__name__ == name for name in katok.__all__)
