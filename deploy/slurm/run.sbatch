#!/bin/sh
# Drive a pipeline from a small job of its own, so that no login session need stay open:
#   sbatch run.sbatch pipeline.yaml [OPTION...]
# dmoflow must be on PATH. A job that is requeued, or submitted again, resumes.
#SBATCH --job-name=dmoflow-run
#SBATCH --cpus-per-task=1
#SBATCH --mem=4G
#SBATCH --time=08:00:00
#SBATCH --requeue
#SBATCH --open-mode=append
# SIGTERM comes two minutes before the limit: time to cancel the workers and write the record.
#SBATCH --signal=B:TERM@120

# The workers' jobs would otherwise take this job's memory for their own.
unset SLURM_MEM_PER_NODE SLURM_MEM_PER_CPU SLURM_CPUS_PER_TASK
exec dmoflow run "$@"
