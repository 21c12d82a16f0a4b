# @package _global_
# Any registered environment: env.id=CartPole-v1 or env.id=module:Id-v0.
defaults:
  - /schema/gym@env
  - _self_

env:
  name: gym
episodes: 200
