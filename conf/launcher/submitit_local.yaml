# @package _global_
# Submitit's path without a cluster, to try a sweep. It starts every job at once.
defaults:
  - override /hydra/launcher: submitit_local

run:
  progress: false
hydra:
  launcher:
    # Submitit would stop a job after 60 minutes.
    timeout_min: 1440
    cpus_per_task: ${run.threads}
