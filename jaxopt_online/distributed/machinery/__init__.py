"""What the distributed solvers are built from."""
