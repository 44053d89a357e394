"""What is public is listed, nothing else shows, and imports run one way."""

import ast
import re
from functools import cache
from importlib import import_module
from pathlib import Path

import pytest

import mltorch

ROOT = Path(__file__).parents[1]
PARTS = ["io", "least_squares", "losses", "nn", "noise", "numpy", "plot", "pretreatment", "sklearn"]
PUBLIC = ["mltorch", *(f"mltorch.{part}" for part in PARTS)]
# Those of docs/architecture.md, lowest first. "__init__" is the flat namespace. Parts share
# a layer only where they import each other.
LAYERS = [
    {"mltorch_kernels"},
    {"_moved"},
    {"_version"},
    {"_utils"},
    {"_constraints"},
    {"losses"},
    {"_data", "noise"},
    {"_objective"},
    {"_solvers"},
    {"_inference", "_models"},
    {"_calibration"},
    {"_preprocessing"},
    {"least_squares"},
    {"pretreatment"},
    {"nn"},
    {"__init__", "_io", "io", "numpy", "plot", "sklearn"},
    {"_bench"},
    {"_cli"},
    {"__main__"},
]
HEIGHT = {part: height for height, layer in enumerate(LAYERS) for part in layer}


def offered(name):
    return set(import_module(name).__all__) - set(PARTS)


def listed(name):
    page = (ROOT / "docs/reference.md").read_text(encoding="utf-8")
    section = page.split(f"\n## `{name}`\n")[1].split("\n## ")[0]
    return set(re.findall(r"^\| \[`(\w+)`\]\(", section, re.MULTILINE))


@pytest.mark.parametrize("name", [name for name in PUBLIC if name != "mltorch.numpy"])
def test_the_reference_lists_exactly_the_public_names(name):
    assert listed(name) == offered(name)


def test_numpy_has_every_function_as_the_reference_says():
    assert offered("mltorch.numpy") == {name for name in offered("mltorch") if name.islower()}


def test_no_other_module_is_public():
    assert {path.stem for path in ROOT.glob("mltorch/[a-z]*")} - {"py"} == set(PARTS)
    assert not [path for part in PARTS for path in ROOT.glob(f"mltorch/{part}/[a-z]*.py")]


@pytest.mark.parametrize("name", PUBLIC)
def test_a_module_shows_only_what_it_exports(name):
    module = import_module(name)
    shown = {each for each in (*dir(module), *vars(module)) if not each.startswith("_")}
    assert shown - set(PARTS if module is mltorch else ()) <= set(module.__all__)
    assert all(hasattr(module, each) for each in module.__all__)


def imports(source):
    """Dotted names, from anywhere in the source: statements, and `import_module` of a constant."""
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, "imports are absolute"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)
        elif isinstance(node, ast.Call) and ast.unparse(node.func).endswith("import_module"):
            yield from (each.value for each in node.args[:1] if isinstance(each, ast.Constant))


def upward(part, source):
    def height(name):
        package, inner, *_ = [*name.split("."), ""]
        if package != "mltorch":
            return HEIGHT[package] if package == "mltorch_kernels" else 0
        return HEIGHT.get(inner, HEIGHT["__init__"])

    return [name for name in imports(source) if height(name) > HEIGHT[part]]


def test_imports_run_down_the_layers():
    parts = dict.fromkeys(ROOT.glob("kernels/**/*.py"), "mltorch_kernels")
    for path in ROOT.glob("mltorch/**/*.py"):
        parts[path] = path.relative_to(ROOT).parts[1].removesuffix(".py")
    assert set(parts.values()) == set(HEIGHT), "each part needs its place in LAYERS"
    found = {path: upward(part, path.read_text(encoding="utf-8")) for path, part in parts.items()}
    assert not {path: names for path, names in found.items() if names}


@pytest.mark.parametrize(
    "source",
    [
        "import mltorch",
        "from mltorch import mlpca",
        "def late():\n    from mltorch._inference.span import Span",
        "import_module('mltorch._cli')",
    ],
)
def test_an_upward_import_is_noticed(source):
    assert upward("noise", source)


@pytest.mark.parametrize(
    "package", ["_data", "_inference", "_models", "_objective", "noise", "plot"]
)
def test_any_module_can_be_the_first_to_be_imported(package):
    """Names load on first use, so a cycle would fail some users and not others."""
    for path in ROOT.glob(f"mltorch/{package}/**/*.py"):
        name = ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")
        assert not first_cycle(name, (), set())


@cache
def imported_at_load(name):
    """The library's modules that its top level imports."""
    path = ROOT / name.replace(".", "/")
    source = (path / "__init__.py" if path.is_dir() else path.with_suffix(".py")).read_text("utf-8")
    top = (node for node in ast.parse(source).body if isinstance(node, ast.ImportFrom))
    return [node.module for node in top if node.module.startswith("mltorch.")]


def first_cycle(name, loading, loaded):
    """Follows Python: a package loads before its modules, and may itself be partly loaded."""
    package = name.rpartition(".")[0]
    if (
        "." in package
        and package not in loading
        and (found := first_cycle(package, loading, loaded))
    ):
        return found
    if name in loaded:
        return None
    if name in loading:
        return (*loading, name)
    for each in imported_at_load(name):
        if found := first_cycle(each, (*loading, name), loaded):
            return found
    loaded.add(name)
    return None
