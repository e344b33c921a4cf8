"""The critical loads of thermal runaway that `check` finds, and the time that it takes.

python benchmarks/critical_loads.py
"""

import time

import dtwin_pde as dt

SIDES = ["left", "right", "bottom", "top"]
SQUARE = [[0, 1], [0, 1]]
BODIES = [  # with Frank-Kamenetskii's values
    ("slab", {"interval": [-1, 1], "cells": 100}, "cartesian", SIDES[:2], 0.87846),
    ("disc", {"interval": [0, 1], "cells": 100}, "axisymmetric", ["right"], 2.0),
    ("square", {"rectangle": SQUARE, "cells": 40}, "cartesian", SIDES, 6.80812),
    ("square", {"rectangle": SQUARE, "cells": 120}, "cartesian", SIDES, 6.80812),
]

print("body    unknowns  median   fold      error    seconds")
for name, mesh, geometry, cold, critical in BODIES:
    for side, (low, high) in {"below": (0.5, 1.2), "beyond": (0.9, 1.6)}.items():
        system = dt.pde_system(
            parameters={"delta": dt.Uniform(low * critical, high * critical)},
            mesh=mesh,
            geometry=geometry,
            state="T",
            diffusion=1,
            source="delta * exp(T)",
            boundary={group: {"dirichlet": 0} for group in cold},
            sensors=[dt.Sensor(name="T", point=[0.5] * (1 + (name == "square")))],
            noise=dt.Noise(1e-4),
            initial=dt.Initial(),
        )
        start = time.process_time()
        fold = dt.check(dt.Case(system))["folds"][0]["value"]
        print(
            f"{name:8}{system.states:8}  {side:8} {fold:.5f}  {fold / critical - 1:+.3%}  "
            f"{time.process_time() - start:5.1f}"
        )
