"""Q-heads: how a layer's weights rank actions."""
