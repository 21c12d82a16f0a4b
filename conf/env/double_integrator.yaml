# @package _global_
# Linear-quadratic control of a point mass.
defaults:
  - /schema/lqr@env
  - _self_

env:
  name: double_integrator
  kind: lqr
  system: double_integrator
episodes: 30
