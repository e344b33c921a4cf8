#!/bin/bash
# sbatch docker/twin.slurm CASE FOLDER [more flags of dtwin run]
#SBATCH --job-name=dtwin
#SBATCH --ntasks=64
#SBATCH --time=01:00:00
#SBATCH --requeue
#SBATCH --open-mode=append
#SBATCH --signal=TERM@120
set -u

# On SIGTERM, from pre-emption or before the time limit, dtwin writes a checkpoint and exits with
# 143. The script must outlive the signal. --resume starts afresh if there is no checkpoint yet.
trap : TERM
srun dtwin run "$1" --out "$2" --resume "${@:3}"
status=$?
if [ "$status" -eq 143 ]; then
    scontrol requeue "$SLURM_JOB_ID"
fi
exit "$status"
