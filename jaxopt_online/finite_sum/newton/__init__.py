"""The parts of `ProxNewton`: its quadratic model, the ways to minimise that, and its working sets."""
