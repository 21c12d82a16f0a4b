"""Evolution strategies with mirrored sampling (Salimans et al., 2017; Mania et al., 2018).

It needs no model and no gradient, only many episodes, so it suits simulators that are cheap.

- Both policies of a mirrored pair play the same start. The simulator is deterministic, so the
  difference of their returns has no luck in it.
- The differences are weighted by their ranks. So the rewards' units do not matter, and a limit
  needs no penalty: a difference in crashes, and then one in violations, outranks any in return.
- Early on, pairs are also ranked by their average reward per step, so that a bonus for surviving
  does not hide all else. Mania et al. subtract that bonus by hand.
- The update is SGD with momentum. Its rate and the noise both decay with the episodes played.
- A Polyak average of the weights is deployed once it beats the deployed ones on the same starts.

One update: `ES.generation` perturbs the weights, the training loop plays those policies in
lockstep, and `ES.commit_generation` hands their results to `ES._ascend`.

| file | holds |
|---|---|
| `config.py`, `learner.py` | the hyperparameters, and the algorithm |
| `features.py`, `policy.py` | the policy's inputs with their statistics, and its network |
| `gains.py` | the parameters of a user's controller, as the weights to tune |
"""
