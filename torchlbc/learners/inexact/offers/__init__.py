"""The replay for actions that are offered as a list at each step."""
