"""Case files, logs, matrix files, results and checkpoints."""
