"""Save a run as it goes, and take it up again."""

from jaxopt_online.checkpoints.runs import checkpoint_writer
from jaxopt_online.core.errors import CheckpointWriteError

__all__ = ["CheckpointWriteError", "checkpoint_writer"]
