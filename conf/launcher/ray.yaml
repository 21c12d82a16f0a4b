# @package _global_
# A Ray task for each run. Needs the ray extra.
defaults:
  - override /hydra/launcher: ray

run:
  progress: false
hydra:
  launcher:
    ray:
      init:
        include_dashboard: false
      remote:
        num_cpus: ${run.threads}
