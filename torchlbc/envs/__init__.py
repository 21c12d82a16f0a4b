"""Gymnasium environments that know their exact optimal value."""
