# @package _global_
# Linear-quadratic control of a cart-pole, linearised upright.
defaults:
  - /schema/lqr@env
  - _self_

env:
  name: cart_pole_lqr
  kind: lqr
  system: cart_pole
episodes: 30
