"""No package uses a private name of another. `lint-imports` checks who may import whom."""

import ast
import graphlib
from collections.abc import Iterator
from pathlib import Path

import grimp

SOURCE = Path(__file__).parents[1] / "tsm_jax"
STANDARD_LIBRARY = {"_asdict", "_exit", "_field_defaults", "_fields", "_make", "_replace"}
OF_JAX = {"_platform_specific_lowerings"}  # runtime/factorisations.py says why it may be read.


def package_of(parts: tuple[str, ...]) -> str:
    """Each built-in model counts as a package, since it may use only what a user's model can."""
    return ".".join(parts[: 2 if parts[:1] == ("models",) else 1]).removesuffix(".py")


def private(name: str) -> bool:
    ours = name not in STANDARD_LIBRARY | OF_JAX
    return name.startswith("_") and not name.endswith("__") and ours


def defined(tree: ast.AST) -> Iterator[str]:
    for node in ast.walk(tree):
        match node:
            case ast.FunctionDef(name=name) | ast.ClassDef(name=name):
                yield name
            case ast.Name(id=name, ctx=ast.Store()) | ast.Attribute(attr=name, ctx=ast.Store()):
                yield name


def crossings(sources: dict[str, str]) -> list[str]:
    """Private names imported from another package, or read in one that does not define them."""
    trees = {path: ast.parse(text) for path, text in sources.items()}
    own: dict[str, set[str]] = {}
    for path, tree in trees.items():
        own.setdefault(package_of(Path(path).parts), set()).update(defined(tree))
    found = []
    for path, tree in trees.items():
        package = package_of(Path(path).parts)
        for node in ast.walk(tree):
            names = []
            if isinstance(node, ast.ImportFrom) and (node.module or "").startswith("tsm_jax."):
                parts = tuple(node.module.split(".")[1:])
                if package_of(parts) != package and not path.startswith("__init__"):
                    names = [*parts, *(alias.name for alias in node.names)]
            elif isinstance(node, ast.Attribute) and node.attr not in own[package]:
                names = [node.attr]
            found += [f"{path}:{node.lineno} {name}" for name in names if private(name)]
    return found


def test_no_package_uses_a_private_name_of_another():
    sources = {
        path.relative_to(SOURCE).as_posix(): path.read_text(encoding="utf-8")
        for path in sorted(SOURCE.rglob("*.py"))
    }
    assert crossings(sources) == []


def test_no_modules_import_each_other_in_a_circle():
    """Imports within functions count, and those for the type checker alone do not."""
    graph = grimp.build_graph("tsm_jax", exclude_type_checking_imports=True, cache_dir=None)
    imports = {name: graph.find_modules_directly_imported_by(name) for name in graph.modules}
    assert "tsm_jax.evaluation.check" in imports["tsm_jax.inference.result"]
    graphlib.TopologicalSorter(imports).prepare()  # It raises an error that lists a circle.


def test_crossings_are_found():
    sources = {
        "a/x.py": "def _f(): ...\nclass C:\n    _g: int",
        "a/y.py": "from tsm_jax.a.x import _f\nc._g",
        "b/z.py": "from tsm_jax.a.x import _f\nc._g\nc._replace()",
    }
    assert crossings(sources) == ["b/z.py:1 _f", "b/z.py:2 _g"]
