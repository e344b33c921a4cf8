"""The cases that ship inside the package."""

import tomllib
from pathlib import Path

from dtwin_pde.errors import InputError, unknown

_FOLDER = Path(__file__).parent.parent / "cases"


def bundled_cases() -> dict[str, Path]:
    return {path.stem: path for path in sorted(_FOLDER.glob("*.toml"), key=lambda path: path.stem)}


def description(path: Path) -> str:
    return path.read_text(encoding="utf-8").splitlines()[0].removeprefix("# ")


def copy_case(name: str, folder: Path) -> list[Path]:
    """Copy a bundled case and its mesh, without overwriting anything. The case comes first."""
    cases = bundled_cases()
    if name not in cases:
        raise unknown("case", name, cases)
    mesh = tomllib.loads(cases[name].read_text(encoding="utf-8")).get("pde", {}).get("mesh")
    sources = [cases[name], *([_FOLDER / mesh] if isinstance(mesh, str) else [])]
    for source in sources:
        if (folder / source.name).exists():
            raise InputError(f"{folder / source.name} exists already; choose another folder")
    folder.mkdir(parents=True, exist_ok=True)
    for source in sources:
        (folder / source.name).write_bytes(source.read_bytes())
    return [folder / source.name for source in sources]
