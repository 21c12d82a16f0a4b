"""Smooth features of continuous observations and actions."""
