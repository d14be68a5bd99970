"""One SLURM job for each run, followed through SLURM's own commands."""
