"""Restricted and deep Boltzmann machines, trained as DC problems."""

from jaxopt_online.boltzmann.annealing import Estimate, estimated_log_likelihood, estimated_log_partition
from jaxopt_online.boltzmann.gibbs import features, sample
from jaxopt_online.boltzmann.likelihood import (
    exact_log_likelihood,
    exact_log_partition,
    pseudo_log_likelihood,
    variational_bound,
)
from jaxopt_online.boltzmann.machine import Machine
from jaxopt_online.boltzmann.problems import problem
from jaxopt_online.boltzmann.training import fit

__all__ = [
    "Estimate",
    "Machine",
    "estimated_log_likelihood",
    "estimated_log_partition",
    "exact_log_likelihood",
    "exact_log_partition",
    "features",
    "fit",
    "problem",
    "pseudo_log_likelihood",
    "sample",
    "variational_bound",
]
