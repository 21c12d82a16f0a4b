# @package _global_
# Dense features over a few latent states, with random starts and noisy rewards.
defaults:
  - /schema/latent@env
  - _self_

env:
  name: latent
  kind: latent
episodes: 500
