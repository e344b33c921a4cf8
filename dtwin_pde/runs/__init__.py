"""One case, run once: in closed loop or on a recorded log."""
