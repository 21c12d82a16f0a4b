"""Episodes, metrics, checkpoints and configuration."""
