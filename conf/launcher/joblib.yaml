# @package _global_
# A process for each core of this machine. Needs the joblib extra.
defaults:
  - override /hydra/launcher: joblib

run:
  progress: false
hydra:
  launcher:
    n_jobs: -1
    batch_size: 1
