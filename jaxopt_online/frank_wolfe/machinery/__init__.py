"""What the Frank-Wolfe solvers share: their state, active sets, and what each kind of problem caches."""
