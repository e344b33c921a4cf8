"""The keys of a result's summary and of its fields. docs/commands.md says what they mean."""

from typing import TypedDict

from dtwin_pde.arrays import Array

ByName = dict[str, float]


class SamplerReport(TypedDict):
    converged: bool
    problem: str | None
    particles: int
    mean_error: ByName


class ModeReport(TypedDict):
    weight: float
    mean: ByName
    std: ByName


class LogReport(TypedDict):
    name: str
    samples: int


class ValidationReport(TypedDict):
    log: str
    samples: int
    rms_error: dict[str, dict[str, float | None]]
    coverage: dict[str, dict[str, float | None]]
    passed: bool


class AlarmReport(TypedDict):
    kind: str
    subject: str
    message: str
    raised: float
    cleared: float | None


class EndingReport(TypedDict):
    time: float
    kind: str
    message: str


class LikelihoodReport(TypedDict):
    method: str
    samples: int
    error: float | None
    noise: float | None
    bias: float | None
    step_error: float | None


class LimitReport(TypedDict):
    name: str
    subject: str
    kind: str
    side: str
    limit: float
    extreme: float
    samples_over: int
    worst_excess: float
    samples_binding: int
    share_over: float | None
    least_margin: float | None
    kept: bool


class Summary(TypedDict, total=False):
    command: str
    case: str
    seed: int
    samples: int
    states: int
    inputs: list[str]
    outputs: list[str]
    disturbances: list[str]
    parameters: dict[str, ByName]
    estimate: ByName
    drifting: list[str]
    log_evidence: float
    log_evidence_error: float
    sampler: SamplerReport
    prior_conflicts: list[str]
    modes: list[ModeReport]
    uninformed: list[str]
    ridge: list[str]
    rms_error: dict[str, dict[str, float | None]]
    innovations: dict[str, dict[str, float | str | None]]
    reduction: ByName
    likelihood: LikelihoodReport
    numerically_sound: bool
    warnings: list[str]
    versions: dict[str, str]
    settings: str
    # Of a fit:
    spikes: list[dict[str, float | str]]
    logs: list[LogReport]
    validation: list[ValidationReport]
    # Of a run:
    alarms: list[AlarmReport]
    alarm_count: int
    verdict: str
    diagnosis: str
    initial_norm: float
    final_norm: float
    uncontrolled_final_norm: float
    initial_energy: float
    final_energy: float
    uncontrolled_final_energy: float
    initial_deviation: float
    final_deviation: float
    uncontrolled_final_deviation: float
    ending: EndingReport
    uncontrolled_ending: EndingReport
    cost: float
    stabilizing_probability: float | None
    truth: ByName
    setpoint: ByName
    input_limits: dict[str, list[float]]
    limits: list[LimitReport]
    confidence: float
    samples_without_plan: int


class Mesh(TypedDict):
    """The attributes of a `Field` and one of its parts that pictures need."""

    points: Array
    cells: Array
    cell_types: Array
    dimension: int
    components: int
    sensors: dict[str, Array]
    actuators: dict[str, Array]


class PartFields(TypedDict, total=False):
    mesh: Mesh
    plant_mesh: Mesh
    frames: dict[str, Array]


class Fields(PartFields, total=False):
    """A mixed space has its frames in `parts`, by name; `mesh` is then that of the first."""

    parts: dict[str, PartFields]
    coefficients: dict[str, dict[str, Array]]
