"""Runs at the start of each Python process of the tests: conftest.py puts it on their path."""

import functools
import gc
from importlib import metadata

# Imports, Numba, UFL and Matplotlib make many objects and little garbage. At the usual threshold of
# 700, looking for it takes a twelfth of the time.
gc.set_threshold(100_000)

# For each form that is compiled, setuptools reads those of all installed packages several times.
metadata.entry_points = functools.cache(metadata.entry_points)
