"""Every import, lazy ones too, follows the order of docs/reference/architecture.md."""

import ast
from importlib.util import resolve_name
from pathlib import Path

import panel_trop

PACKAGE = Path(panel_trop.__file__).parent
ORDER = [
    "exceptions",
    "aliases",
    "version",
    "runtime",
    "data",
    "solver",
    "estimators",
    "tuning",
    "inference",
    "fitting",
    "checks",
    "tidy",
    "presentation",
    "storage",
    "results",
    "model",
    "many",
    "accessors",
    "simulation",
    "planning",
    "datasets",
    "__init__",
]


def imported_names(path):
    package = ".".join(path.parent.relative_to(PACKAGE.parent).parts)
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            module = resolve_name("." * node.level + (node.module or ""), package)
            yield from (f"{module}.{alias.name}" for alias in node.names)


def test_a_layer_imports_only_from_those_above_it():
    against = []
    for path in PACKAGE.rglob("*.py"):
        layer = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        allowed = ORDER[: ORDER.index(layer) + 1]
        for name in imported_names(path):
            library, _, inner = name.partition(".")
            source = inner.partition(".")[0]
            if source not in ORDER:
                source = "__init__"
            if library == "panel_trop" and source not in allowed:
                against.append(f"{path.relative_to(PACKAGE)} imports {name}")
    assert not against, "\n".join(against)


def test_the_solver_knows_no_labels():
    for path in (PACKAGE / "solver").glob("*.py"):
        for name in imported_names(path):
            assert not name.startswith(("pandas", "xarray", "panel_trop.data")), path.name
