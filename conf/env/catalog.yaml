# @package _global_
# A recommender whose items move the user between stages.
defaults:
  - /schema/catalog@env
  - _self_

env:
  name: catalog
  kind: catalog
episodes: 1000
