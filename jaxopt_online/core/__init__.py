"""What every solver family stands on: pytrees, the protocols, the driver loop and its result."""
