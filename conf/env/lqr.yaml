# @package _global_
# Linear-quadratic control of a random system, or of your own.
defaults:
  - /schema/lqr@env
  - _self_

env:
  name: lqr
  kind: lqr
episodes: 30
