# The closed form for smooth features with continuous actions.
kind: parabola
