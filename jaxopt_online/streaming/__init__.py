"""From files of any size to a model, with an online solver."""

from jaxopt_online.streaming.training import StreamResult, train_stream

__all__ = ["StreamResult", "train_stream"]
