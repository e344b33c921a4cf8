import ast

import pytest
from support import ROOT

import dtwin_pde

LAYERS = [
    "systems",
    "fem",
    "discretization",
    "core",
    "plants",
    "runs",
    "studies",
    "io",
    "viz",
    "cli",
]
HOMES = {
    **dict.fromkeys(["dolfinx", "ufl", "basix", "petsc4py", "slepc4py"], ("fem/",)),
    **dict.fromkeys(["numba", "llvmlite"], ("discretization/",)),
    **dict.fromkeys(["matplotlib", "pyvista"], ("viz/",)),
    "mpi4py": ("core/ranks.py", "fem/"),
    "rich": ("cli/",),
}
PACKAGE = ROOT / "dtwin_pde"


def imports(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from ([*node.module.split("."), alias.name] for alias in node.names)


def test_a_folder_imports_only_from_those_above_it():
    for path in set(PACKAGE.rglob("*.py")) - set(PACKAGE.glob("__*__.py")):
        place = path.relative_to(PACKAGE)
        level = LAYERS.index(place.parts[0]) if len(place.parts) > 1 else -1
        for top, *rest in imports(path):
            assert str(place).startswith(HOMES.get(top, "")), f"{place} imports {top}"
            if top == "dtwin_pde" and rest[0] in LAYERS:
                assert LAYERS.index(rest[0]) <= level, f"{place} imports {rest[0]}"
                assert rest[0] != "fem" or place.parts[0] in ("fem", "io"), f"{place} imports fem"


@pytest.mark.fenicsx
def test_every_public_name_exists_and_is_documented():
    manual = (ROOT / "docs/python-api.md").read_text()
    for name in dtwin_pde.__all__:
        assert getattr(dtwin_pde, name).__doc__
        assert f"`{name}" in manual
