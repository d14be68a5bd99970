"""Submitting one SLURM job for each run, and tracking the jobs with SLURM's own commands."""
