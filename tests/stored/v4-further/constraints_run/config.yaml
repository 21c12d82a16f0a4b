episodes: 3
steps: null
horizon: 2
seed: 0
device: cpu
resume: null
learner:
  kind: auto
guide: null
constraints:
  A:
  - - 1
  ub: 1
controller: null
limit: null
env:
  name: gym
  kind: gym
  id: Pendulum-v1
  kwargs: {}
agent:
  kind: null_space
  noise: auto
  sigma: null
  growth: null
  reward_noise: auto
  dither: null
  reward_bound: null
  share_layers: auto
  memory: auto
  capacity: 5000
  ridge: null
  lookahead: null
  discount: 1.0
  failure_reward: null
  null_threshold: null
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
  kind: auto
  condition: 1.0
  file: null
  low: null
  high: null
  angles: null
  centres: null
  width: 1.0
  order: null
  count: 256
  length_scale: null
  degree: 3
  module:
    _target_: null
  encoder:
    _target_: null
  action_encoder:
    _target_: null
  model: sentence-transformers/all-MiniLM-L6-v2
  size: null
  projection: null
  columns: null
oracle:
  argmax:
    kind: auto
    module:
      _target_: null
    chunk_size: 16384
    starts: 64
    refined: 4
    steps: 50
    probes: 16
    recall: 0.9
  regression:
    kind: least_squares
    module:
      _target_: null
    tolerance: 0.0001
data:
  file: null
  observation: observation
  action: action
  reward: reward
  episode: null
  step: null
  time: null
  next_observation: null
  terminated: null
  truncated: null
  candidates: null
  limit: null
  items: null
  item: null
vector:
  copies: 1
  mode: async
  autoreset: disabled
run:
  checkpoint_seconds: 60.0
  layer_norms_every: 5
  evaluate_every: 0
  evaluation_episodes: 10
  progress: true
  threads: 1
