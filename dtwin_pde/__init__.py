"""Digital twins of uncertain linear PDEs and ODEs.

A twin learns unknown coefficients from noisy, partial measurements, reconstructs the state and
stabilises the plant. Names are imported on first use, so that the command line starts quickly and
ODEs need no dolfinx.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

if TYPE_CHECKING:
    from dtwin_pde.core.control.closed_loop import ClosedLoop, common_contraction
    from dtwin_pde.core.control.riccati import solve_riccati
    from dtwin_pde.core.forecast import Forecast
    from dtwin_pde.core.inference.posterior import Posterior
    from dtwin_pde.core.model import Model
    from dtwin_pde.core.settings import Control, Inference, Probing, Time
    from dtwin_pde.core.twin import Twin
    from dtwin_pde.discretization.reduction import Reduction
    from dtwin_pde.errors import InputError, NotStabilizableError, NumericalError, TwinWarning
    from dtwin_pde.fem.form_system import form_system
    from dtwin_pde.fem.pde_system import pde_system
    from dtwin_pde.io.case_file import load_case
    from dtwin_pde.io.converters import to_arviz, to_control
    from dtwin_pde.io.logs import read_log
    from dtwin_pde.io.results import load_result, save_result
    from dtwin_pde.plants.simulated import Plant
    from dtwin_pde.runs.case import Case, LogFormat
    from dtwin_pde.runs.fit import fit
    from dtwin_pde.runs.result import Result
    from dtwin_pde.runs.run import run
    from dtwin_pde.studies.placement import place
    from dtwin_pde.studies.repeats import study
    from dtwin_pde.systems.beliefs import Initial, Noise
    from dtwin_pde.systems.devices import Actuator, Sensor
    from dtwin_pde.systems.log import Log
    from dtwin_pde.systems.matrix_system import matrix_system
    from dtwin_pde.systems.priors import LogNormal, LogUniform, Normal, Uniform
    from dtwin_pde.systems.system import System
    from dtwin_pde.viz.pictures import plot

_HOMES = {
    "core.control.closed_loop": "ClosedLoop common_contraction",
    "core.control.riccati": "solve_riccati",
    "core.forecast": "Forecast",
    "core.inference.posterior": "Posterior",
    "core.model": "Model",
    "core.settings": "Control Inference Probing Time",
    "core.twin": "Twin",
    "discretization.reduction": "Reduction",
    "errors": "InputError NotStabilizableError NumericalError TwinWarning",
    "fem.form_system": "form_system",
    "fem.pde_system": "pde_system",
    "io.case_file": "load_case",
    "io.converters": "to_arviz to_control",
    "io.logs": "read_log",
    "io.results": "load_result save_result",
    "plants.simulated": "Plant",
    "runs.case": "Case LogFormat",
    "runs.fit": "fit",
    "runs.result": "Result",
    "runs.run": "run",
    "studies.placement": "place",
    "studies.repeats": "study",
    "systems.beliefs": "Initial Noise",
    "systems.devices": "Actuator Sensor",
    "systems.log": "Log",
    "systems.matrix_system": "matrix_system",
    "systems.priors": "LogNormal LogUniform Normal Uniform",
    "systems.system": "System",
    "viz.pictures": "plot",
}

__all__ = [
    "Actuator",
    "Case",
    "ClosedLoop",
    "Control",
    "Forecast",
    "Inference",
    "Initial",
    "InputError",
    "Log",
    "LogFormat",
    "LogNormal",
    "LogUniform",
    "Model",
    "Noise",
    "Normal",
    "NotStabilizableError",
    "NumericalError",
    "Plant",
    "Posterior",
    "Probing",
    "Reduction",
    "Result",
    "Sensor",
    "System",
    "Time",
    "Twin",
    "TwinWarning",
    "Uniform",
    "common_contraction",
    "fit",
    "form_system",
    "load_case",
    "load_result",
    "matrix_system",
    "pde_system",
    "place",
    "plot",
    "read_log",
    "run",
    "save_result",
    "solve_riccati",
    "study",
    "to_arviz",
    "to_control",
]


def __getattr__(name: str) -> Any:
    module = next((module for module, names in _HOMES.items() if name in names.split()), None)
    if module is None:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    try:
        return getattr(import_module(f"{__name__}.{module}"), name)
    except import_module(f"{__name__}.errors").InputError:
        # Without dolfinx, the call fails and says why; `from dtwin_pde import *` still works.
        return lambda *_, **__: import_module(f"{__name__}.{module}")


def __dir__() -> list[str]:
    return __all__
