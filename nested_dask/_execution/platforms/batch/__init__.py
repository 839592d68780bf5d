"""What Slurm and PBS share."""
