"""What `check` reports about steady states."""

from typing import Literal, TypedDict

Kind = Literal["parameter", "input", "set point"]


class SteadyFindings(TypedDict, total=False):
    """`states` is for an ODE, and `ranges` has the extreme values of each part of a field."""

    inputs: dict[str, float]
    outputs: dict[str, float]
    norm: float
    states: dict[str, float]
    ranges: dict[str, list[float]]


class Fold(TypedDict):
    along: str
    kind: Kind
    value: float


class Course(TypedDict):
    """Steady states were followed from `start`, between the values `followed`.

    `folds` has the values at which they turn back, in the order met on each side.
    """

    along: str
    kind: Kind
    start: float
    followed: list[float]
    complete: bool
    folds: list[float]


class Share(TypedDict):
    """Of so many draws from the prior."""

    share: float
    draws: int


def name_axis(entry: Fold | Course) -> str:
    return "the set point of " * (entry["kind"] == "set point") + entry["along"]


def name_folds(folds: list[Fold]) -> list[str]:
    return [f"{name_axis(fold)} = {fold['value']:.6g}" for fold in folds]
