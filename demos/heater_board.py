"""Hold two temperatures on the `tclab` package's simulator, through `dtwin serve`.

The simulator is a plant that the twin knows nothing of. The two talk in JSON lines.

    pip install tclab
    python demos/heater_board.py
"""

import json
import random
import subprocess
import sys
from pathlib import Path

import tclab

random.seed(0)  # of the simulator's noise
board = tclab.TCLabModel(synced=False)
command = [sys.executable, "-m", "dtwin_pde", "serve", Path(__file__).with_suffix(".toml")]

errors = []
with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as twin:
    for second in range(0, 1200, 2):
        board.update(board.tstart + second)
        measured = [board.T1, board.T2]
        print(json.dumps({"z": measured}), file=twin.stdin, flush=True)
        heat = json.loads(twin.stdout.readline())["u"]
        board.Q1(heat[0])
        board.Q2(heat[1])
        errors.append(max(abs(measured[0] - 45), abs(measured[1] - 35)))
        if second % 100 == 0:
            print(
                "{:4} s  T = {:.1f}, {:.1f} °C  Q = {:.0f}, {:.0f} %".format(
                    second, *measured, *heat
                )
            )

print(f"largest error in the last ten minutes: {max(errors[-300:]):.2f} K")
