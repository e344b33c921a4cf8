import ast
import re

import pytest
from support import ROOT

import dtwin_pde

# A folder imports only from itself and from those before it; "" holds the top-level modules.
LAYERS = [
    "",
    "systems",
    "fem/meshes",
    "fem",
    "kernels",
    "discretization",
    "discretization/reduction",
    "core/filters",
    "core/sampling",
    "core/control",
    "core/training",
    "core/monitoring",
    "core/planning",
    "core",
    "plants",
    "runs",
    "studies",
    "io",
    "io/logs",
    "live",
    "viz",
    "cli",
]
HOMES = {
    **dict.fromkeys(["dolfinx", "ufl", "basix", "ffcx", "petsc4py", "slepc4py"], ("fem/",)),
    **dict.fromkeys(["numba", "llvmlite"], ("kernels/",)),
    **dict.fromkeys(["matplotlib", "pyvista"], ("viz/",)),
    "mpi4py": ("ranks.py", "fem/"),
    "rich": ("cli/",),
    "daqp": ("core/planning/",),
}
PACKAGE = ROOT / "dtwin_pde"
SOURCES = sorted(set(PACKAGE.rglob("*.py")) - {PACKAGE / "__main__.py"})


def imports(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{path} has a relative import"
            yield from ([*node.module.split("."), alias.name] for alias in node.names)


def folder_of(parts):
    while not PACKAGE.joinpath(*parts).is_dir():
        parts = parts[:-1]
    return "/".join(parts)


def test_a_folder_imports_only_from_those_before_it():
    for path in SOURCES:
        place = path.relative_to(PACKAGE)
        own = folder_of(place.parts)
        for top, *rest in imports(path):
            assert str(place).startswith(HOMES.get(top, "")), f"{place} imports {top}"
            if top == "dtwin_pde":
                other = folder_of(rest)
                assert LAYERS.index(other) <= LAYERS.index(own), f"{place} imports {other}"
                assert rest[0] != "fem" or place.parts[0] in ("fem", "io"), f"{place} imports fem"


def test_the_manual_lists_the_layers_in_their_order():
    manual = (ROOT / "docs/architecture.md").read_text()
    assert re.findall(r"^\| `([a-z/]+)/` \|", manual, re.MULTILINE) == LAYERS[1:]
    assert {folder_of(path.relative_to(PACKAGE).parts) for path in SOURCES} == set(LAYERS)


def test_the_core_does_not_use_any():
    for path in (PACKAGE / "core").rglob("*.py"):
        assert ["typing", "Any"] not in imports(path), path


@pytest.mark.fenicsx
def test_every_public_name_exists_and_is_documented():
    manual = (ROOT / "docs/python-api.md").read_text()
    for name in dtwin_pde.__all__:
        assert getattr(dtwin_pde, name).__doc__
        assert f"`{name}" in manual
