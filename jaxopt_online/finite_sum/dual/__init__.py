"""The parts of `SDCA`, `AccSDCA`, `APCG` and `SPDC`, which keep a dual variable for each row."""
