episodes: null
horizon: 3
seed: 0
device: cpu
learner:
  kind: lsvi
guide: null
env:
  name: deep_sea
  kind: deep_sea
  size: 3
  instance: 0
agent:
  kind: null_space
  noise: tiered
  sigma: null
  growth: null
  reward_noise: auto
  dither: 0.0
  reward_bound: null
  share_layers: true
  memory: exact
  capacity: 5000
  ridge: 0.001
  lookahead: null
  discount: 1.0
  failure_reward: null
  null_threshold: 0.01
  design_tolerance: 0.1
  planned_episodes: 1000
  loss_gap: 0.0
  violation: 0.0
  bellman_error: 0.0
  gamma: 1.0
  bonus: 0.1
  epsilon: 0.1
  clip: true
  known_after: 1
features:
  name: Tabular(1e5160ea)
oracle:
  argmax:
    kind: enumerate
    module: null
    chunk_size: 16384
    starts: 64
    refined: 4
    steps: 50
    probes: 16
    recall: 0.9
  regression:
    kind: least_squares
    module: null
    tolerance: 0.0001
run:
  threads: 1
