"""Measuring, from random rollouts, how well a problem meets the agent's assumptions."""

# Here, so that --help can show it without loading torch.
DEFAULT_STEPS = 4000
