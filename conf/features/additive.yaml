# Features that add up over an action's entries, or over a slate's items.
kind: additive
