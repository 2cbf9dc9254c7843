"""`core` stays free of I/O. The direction of imports is checked by `make lint`."""

import ast
from importlib.util import resolve_name
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
CORE_MAY_USE = {"numpy", "scipy", "clarabel", "lazy_loader", "pandas", "stalewatch"} | {
    *("abc", "bisect", "collections", "copy", "dataclasses", "fnmatch", "functools", "itertools"),
    *("html", "math", "re", "statistics", "types", "typing", "unicodedata"),
    *("contextlib", "contextvars", "numbers"),
}
COMPILER = "core/numerics/compiler.py"  # keeps machine code on disk


def imports(layer):
    """(file, full name) of everything that the layer imports, inside functions too."""
    for path in (ROOT / layer).rglob("*.py"):
        file = path.relative_to(ROOT)
        package = ".".join(("stalewatch", *file.parent.parts))
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import):
                yield from ((str(file), alias.name) for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                module = resolve_name("." * node.level + (node.module or ""), package)
                yield from ((str(file), f"{module}.{alias.name}") for alias in node.names)


def test_core_imports_only_numerical_code():
    others = [found for found in imports("core") if found[1].split(".")[0] not in CORE_MAY_USE]
    assert [found for found in others if found[0] != COMPILER] == []
