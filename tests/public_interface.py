"""Describes the public interface of whichever dtwin_pde is imported.

For a release: python tests/public_interface.py > tests/stored/interface-RELEASE.json
"""

import inspect
import json
from functools import cached_property

import dtwin_pde as dt
from dtwin_pde.cli.arguments import parser


def reachable():
    """Return the public names, and the classes that the manual reaches only through them."""
    case = dt.load_case("oscillator-stable", {"inference.particles": 200, "time.end": 1})
    results = case.simulated_plant(), case.system.parameters, dt.study(case, 1), dt.place(case, 1)
    found = {name: getattr(dt, name) for name in dt.__all__}
    attributes = {"Twin": case.twin(), "Model": case.model, "SimulatedPlant": results[0]}
    return found | {type(each).__name__: type(each) for each in results}, attributes


def callables(names):
    for name, thing in names.items():
        if not (inspect.isclass(thing) and issubclass(thing, BaseException)):
            yield name, thing
        for key, member in inspect.getmembers(thing) if inspect.isclass(thing) else ():
            ours = inspect.isfunction(member) or inspect.ismethod(member)
            if not key.startswith("_") and (ours or isinstance(member, property | cached_property)):
                yield f"{name}.{key}", member


def arguments(function):
    """Return one text for each argument: "name", "name=default", or either after a "*"."""
    if not callable(function):
        return None
    described = []
    for parameter in inspect.signature(function).parameters.values():
        default = getattr(parameter.default, "__name__", repr(parameter.default))
        described.append(
            {parameter.KEYWORD_ONLY: "*", parameter.VAR_KEYWORD: "**"}.get(parameter.kind, "")
            + parameter.name
            + ("" if parameter.default is parameter.empty else f"={default}")
        )
    return described


def describe():
    names, instances = reachable()
    interface = {name: arguments(function) for name, function in callables(names)}
    for name, instance in instances.items():
        interface |= {f"{name}.{key}": None for key in vars(instance) if not key.startswith("_")}
    for command, options in parser()._subparsers._group_actions[0].choices.items():
        interface[f"dtwin {command}"] = [
            f"*{action.option_strings[-1]}={action.default}"
            if action.option_strings
            else action.dest
            for action in options._actions
        ]
    return interface


if __name__ == "__main__":
    lines = (f"{json.dumps(name)}: {json.dumps(each)}" for name, each in sorted(describe().items()))
    print("{\n" + ",\n".join(lines) + "\n}")
