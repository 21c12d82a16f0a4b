# Frozen nets: features.encoder._target_ and features.action_encoder._target_.
kind: encoder
