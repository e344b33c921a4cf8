"""Changes to a case from outside its file, as `--set table.key=value` makes them."""

import tomllib
from typing import Any

from dtwin_pde.errors import InputError, about, unknown


def parse_setting(setting: str) -> tuple[str, Any]:
    """Split "table.key=value". A value that is not TOML is text, so words need no quotes."""
    key, equals, text = setting.partition("=")
    if not equals or not key.strip():
        raise InputError(f"write a setting as table.key=value, not {setting!r}")
    return key.strip(), parse_value(text)


def parse_value(text: str) -> Any:
    try:
        parsed = tomllib.loads(f"value = {text}")
    except (tomllib.TOMLDecodeError, RecursionError):
        return text.strip()
    return parsed["value"] if len(parsed) == 1 else text.strip()


def override(tables: dict[str, Any], key: str, value: Any) -> None:
    """Set a dotted key. An actuator or sensor is addressed by its name: sensors.T1.point."""
    with about(f"setting {key}"):
        try:
            nested, path = tomllib.loads(f"{key} = 0"), []
        except tomllib.TOMLDecodeError:
            raise InputError("this is not a key such as time.step") from None
        while isinstance(nested, dict):
            name, nested = next(iter(nested.items()))
            path.append(name)
        place: Any = tables
        for name in path[:-1]:
            if isinstance(place, list):
                named = {str(item.get("name")): item for item in place if isinstance(item, dict)}
                if name not in named:
                    raise unknown("name", name, named)
                place = named[name]
            elif isinstance(place, dict):
                place = place.setdefault(name, {})
        if not isinstance(place, dict):
            raise InputError(f"{'.'.join(path[:-1])} is not a table")
        place[path[-1]] = value
