# Exact least squares over O(W). Needs the qp extra.
kind: constrained
