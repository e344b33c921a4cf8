"""The key of a row of the programme: one number for its bound, its node and its check.

The limits on inputs count as bound 0, and the others from 1.
"""

from dtwin_pde.arrays import Array

_CHECKS, _NODES = 2**13, 2**30


def keys_of(bound: int, nodes: Array, checks: Array) -> Array:
    return (bound * _NODES + nodes) * _CHECKS + checks


def bounds_in(keys: Array) -> Array:
    return keys // (_NODES * _CHECKS)


def nodes_in(keys: Array) -> Array:
    return keys // _CHECKS % _NODES


def checks_in(keys: Array) -> Array:
    return keys % _CHECKS
