"""What the online methods share: the pass over the rows, its state, and the rules for step sizes."""
