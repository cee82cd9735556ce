"""Imports point one way, and packages keep out of each other's private parts."""

import ast
import importlib
import importlib.util

import pytest

import katok
from tests.support import ROOT

LAYERS = [
    ["_base"],
    ["_nn", "_store"],
    ["generator", "tokenizer", "video"],
    ["codec", "losses", "data"],
    ["train", "evaluate"],
    ["cli"],
]
LEVELS = {package: level for level, packages in enumerate(LAYERS) for package in packages}
DOCUMENTED_BY_PYTORCH = "torch._foreach_"
NAMED_TUPLE_METHODS = {"_replace", "_asdict", "_fields"}


def sources(package):
    """Gives the name of the package that each file lies in, and the file's syntax tree."""
    for path in sorted((ROOT / "katok" / package).rglob("*.py")):
        yield ".".join(path.parent.relative_to(ROOT).parts), ast.parse(path.read_text())


def imports(home, tree):
    """Gives the module and the name of everything that a file imports from katok or its kernels."""
    for node in ast.walk(tree):
        if isinstance(node, ast.ImportFrom):
            module = importlib.util.resolve_name("." * node.level + (node.module or ""), home)
            found = [(module, alias.name) for alias in node.names]
        elif isinstance(node, ast.Import):
            found = [(alias.name, None) for alias in node.names]
        else:
            continue
        yield from (pair for pair in found if pair[0].startswith("katok"))


def trespasses(home, tree):
    """Lists the imports that reach into a package other than the file's own, or one that it lies in."""
    found = []
    for module, name in imports(home, tree):
        imported = importlib.import_module(module)
        if f"{home}.".startswith(f"{imported.__package__}.") or name is None:
            continue
        if module != imported.__package__ or name not in imported.__all__:
            found.append(f"{module}.{name}")
    return found


def private_attributes(tree):
    """Lists the private attributes that are read from anything but the object's own class."""
    found = []
    for owner in [tree, *(node for node in ast.walk(tree) if isinstance(node, ast.ClassDef))]:
        statements = [node for node in owner.body if not isinstance(node, ast.ClassDef)]
        attributes = [
            node
            for statement in statements
            for node in ast.walk(statement)
            if isinstance(node, ast.Attribute)
        ]
        own = {
            node.attr
            for node in attributes
            if ast.unparse(node.value) in ("self", "cls", "super()")
        }
        for node in attributes:
            is_private = node.attr.startswith("_") and not node.attr.endswith("__")
            is_private &= not ast.unparse(node).startswith(DOCUMENTED_BY_PYTORCH)
            if is_private and node.attr not in own | NAMED_TUPLE_METHODS:
                found.append(ast.unparse(node))
    return found


def test_every_module_lies_in_a_package_of_the_design():
    assert {path.stem for path in (ROOT / "katok").glob("*.py")} == {"__init__", "__main__"}
    assert {path.parent.name for path in (ROOT / "katok").glob("*/__init__.py")} == LEVELS.keys()


@pytest.mark.parametrize("package", LEVELS)
def test_no_package_imports_from_a_higher_one(package):
    modules = {module for home, tree in sources(package) for module, _ in imports(home, tree)}
    packages = {module.split(".")[1] for module in modules if module.startswith("katok.")}
    assert packages
    assert {name for name in packages if LEVELS[name] > LEVELS[package]} == set()


@pytest.mark.parametrize("package", LEVELS)
def test_a_package_uses_only_what_its_siblings_offer(package):
    assert [name for home, tree in sources(package) for name in trespasses(home, tree)] == []


@pytest.mark.parametrize("package", LEVELS)
def test_no_class_has_its_private_attributes_read_from_outside(package):
    assert [name for _, tree in sources(package) for name in private_attributes(tree)] == []


def test_those_checks_can_fail():
    tree = ast.parse(
        "from ..video._reader import select\nfrom ..video import _source, select\nmodel._ops.name()"
    )
    assert trespasses("katok.codec", tree) == ["katok.video._reader.select", "katok.video._source"]
    assert private_attributes(tree) == ["model._ops"]


def test_the_kernels_never_import_katok():
    for path in (ROOT / "kernels").rglob("*.py"):
        home = ".".join(path.parent.relative_to(ROOT / "kernels").parts)
        assert {
            module.split(".")[0] for module, _ in imports(home, ast.parse(path.read_text()))
        } <= {"katok_kernels"}


@pytest.mark.parametrize("package", ["katok", *(f"katok.{name}" for name in LEVELS)])
def test_every_offered_name_loads(package):
    module = importlib.import_module(package)
    assert [name for name in module.__all__ if not hasattr(module, name)] == []


def test_every_name_of_the_first_release_is_still_public():
    first = "Generator InputError KATok KatokWarning TokenizerConfig Tokens load_generator read_video write_video"
    assert set(first.split()) <= set(katok.__all__)
