"""Follow a schedule of temperatures on the `tclab` package's simulator, through `dtwin serve`.

The simulator is a plant that the twin knows nothing of. The two talk in JSON lines. The case
limits T1 to 50 °C and the heaters to 2% a second, so the twin does not grant the wish for 60 °C.

    pip install tclab
    python demos/heater_board.py [seed]
"""

import json
import random
import subprocess
import sys
from pathlib import Path

import tclab

SCHEDULE = {"T1": [[400, 60], [800, 40]], "T2": [[600, 38]]}  # pairs of a time and a set point

random.seed(int(sys.argv[1]) if len(sys.argv) > 1 else 0)  # of the simulator's noise
board = tclab.TCLabModel(synced=False)
command = [sys.executable, "-m", "dtwin_pde", "serve", Path(__file__).with_suffix(".toml")]

hottest = 0.0
with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as twin:
    for second in range(0, 1200, 4):
        board.update(board.tstart + second)
        measured = [board.T1, board.T2]
        request = {"z": measured} if second else {"z": measured, "schedule": SCHEDULE}
        print(json.dumps(request), file=twin.stdin, flush=True)
        answer = json.loads(twin.stdout.readline())
        heat = answer["u"]
        board.Q1(heat[0])
        board.Q2(heat[1])
        hottest = max(hottest, measured[0])
        if second % 60 == 0:
            print(
                "{:4} s  T = {:.1f}, {:.1f} °C  Q = {:3.0f}, {:3.0f} %".format(
                    second, *measured, *heat
                ),
                *(f" held back by {each['name']}" for each in answer["margins"] if each["binding"]),
            )

print(f"highest T1: {hottest:.2f} °C")
