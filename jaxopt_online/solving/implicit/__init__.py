"""Derivatives of `solve`, by the implicit function theorem at the optimum."""

from jaxopt_online.solving.implicit.rule import differentiably

__all__ = ["differentiably"]
