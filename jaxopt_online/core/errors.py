"""Failures that are not the input's fault. It needs neither NumPy nor JAX, so that a command can name them at once."""


class ModelTooLargeError(MemoryError):
    """It is refused beforehand, since the system would end the process without a word."""


class CheckpointWriteError(OSError):
    """A save failed. The one before it is whole."""
