# @package _global_
# A Slurm job for each run. Needs the slurm extra.
defaults:
  - override /hydra/launcher: submitit_slurm

run:
  progress: false
hydra:
  launcher:
    # Submitit would stop a job after 60 minutes.
    timeout_min: 1440
    # At its time limit a job saves and is requeued, this many times.
    max_num_timeout: 6
    cpus_per_task: ${run.threads}
    mem_gb: 8
    array_parallelism: 64
