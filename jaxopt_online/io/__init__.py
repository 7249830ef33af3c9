"""Data files and model files. Nothing here needs JAX, so a model predicts without it."""

from jaxopt_online.io.errors import DataWarning
from jaxopt_online.io.layout import FileLayout
from jaxopt_online.io.model import Model
from jaxopt_online.io.model_file import load_model, save_model
from jaxopt_online.io.stream import stream_svmlight
from jaxopt_online.io.svmlight import load_svmlight

__all__ = ["DataWarning", "FileLayout", "Model", "load_model", "load_svmlight", "save_model", "stream_svmlight"]
