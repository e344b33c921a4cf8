"""What `check` reports about the controller and its limits."""

from typing import Literal, TypedDict

Obstacle = Literal["plant", "input limits", "bounds", "conflict"]


class ControllerFindings(TypedDict):
    """`limits` are texts such as "u ≤ 2". `confidence` is None if no plan uses it."""

    method: str
    limits: list[str]
    confidence: float | None


class Shortfall(TypedDict):
    """Why no steady state will do under these `disturbances`, for this `setpoint`.

    Attributes:
        obstacle: "plant" if no inputs meet the set points; "input limits" if none within the limits
            do; "bounds" if none of those keep the limits on outputs and the field; and "conflict"
            if the set points break those limits.
        values: for each limit that is broken, the value at the steady state that breaks it least.
        nearest: the nearest set points that can be held, if any can.
    """

    obstacle: Obstacle
    disturbances: dict[str, float]
    setpoint: dict[str, float]
    values: dict[str, float]
    nearest: dict[str, float]


class HoldingFindings(TypedDict):
    """`median` has the worst case of each obstacle at the prior's median.

    `share` of the `draws` meet any obstacle, at one or more of so many `levels` of the loads
    and the set points.
    """

    median: list[Shortfall]
    share: float
    draws: int
    levels: int


class RecoveryFindings(TypedDict):
    """Shares of the `draws` of parameters and initial states.

    Attributes:
        median: the limits that lose the plant at the prior's median, from the initial mean.
        blame: for each limit, the share that it loses or helps to lose.
        undecided: those that a tangent loses but not the true rates at the start, or that are
            lost at some values of the signals only.
    """

    median: list[str]
    draws: int
    unstable: float
    lost: float
    undecided: float
    blame: dict[str, float]
