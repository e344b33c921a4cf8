"""A program written against a release keeps working. Case-file keys are these arguments too."""

import inspect
import json
import re
import subprocess
import sys

import numpy as np
import pytest
from public_interface import callables, describe, reachable
from support import ROOT, rod

import dtwin_pde as dt


def breaks(released, present):
    for name, before in released.items():
        if name not in present:
            yield f"{name} is gone"
        elif before is not None:
            now = present[name] or []
            # An argument may gain a default; one that has a default must keep it.
            bare = [argument.partition("=")[0] for argument in now]
            for place, argument in enumerate(before):
                spelt = now if "=" in argument else bare
                if argument not in (spelt if argument[0] == "*" else spelt[place : place + 1]):
                    yield f"{name} has lost or moved {argument}"
            known = [argument.partition("=")[0] for argument in before]
            for argument in now:
                if "=" not in argument and argument not in known and argument[:2] != "**":
                    yield f"{name} needs the new {argument}"


@pytest.mark.fenicsx
@pytest.mark.parametrize("path", sorted((ROOT / "tests/stored").glob("interface-*.json")), ids=str)
def test_nothing_released_has_gone(path):
    assert not list(breaks(json.loads(path.read_text()), describe()))


@pytest.mark.parametrize(
    "now",
    [None, ["b=1", "a", "*c=2"], ["a", "b=3", "*c=2"], ["a", "b=1"], ["a", "b=1", "*c=2", "*d"]],
)
def test_the_comparison_sees_each_kind_of_break(now):
    released = {"f": ["a", "b=1", "*c=2"]}
    assert not list(breaks(released, {"f": ["a=0", "b=1", "e=1", "*d=0", "*c=2"]}))
    assert list(breaks(released, {"f": now} if now else {}))


@pytest.mark.fenicsx
def test_no_public_signature_says_any():
    for name, member in callables(reachable()[0]):
        function = getattr(member, "fget", None) or getattr(member, "func", member)
        source = inspect.getsource(function)
        signature = source if inspect.isclass(function) else source.partition(":\n")[0]
        if inspect.isclass(function):  # its fields; methods come by themselves
            signature = "\n".join(re.findall(r"^    [a-zA-Z]\w*: .*", source, re.MULTILINE))
            signature += str(inspect.signature(function).parameters.get("comm"))
        assert not re.search(r"\bAny\b", signature), name


@pytest.mark.fenicsx
def test_a_model_that_is_given_a_communicator_still_reduces_itself():
    built = dt.Case(rod(mesh={"interval": [0, 1], "cells": 70}, source=1), dt.Time(0.01, 1)).model
    settings = built.system, built.time, built.reduction, built.workload, None
    np.testing.assert_array_equal(dt.Model(*settings, None).basis.vectors, built.basis.vectors)
    assert dt.Model(*settings).small is built.system


def test_all_names_import_without_dolfinx_and_a_pde_says_what_is_missing():
    code = "import sys; sys.modules['dolfinx'] = None; from dtwin_pde import *; pde_system()"
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert "InputError: PDEs need dolfinx" in done.stderr.splitlines()[-1]
