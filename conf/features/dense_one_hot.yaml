# One-hot features written out; features.condition mixes them.
kind: dense_one_hot
