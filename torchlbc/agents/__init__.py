"""The agent as its user sees it, whichever way it learns."""
