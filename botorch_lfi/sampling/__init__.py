"""Samplers for a density on the search box."""

from .mcmc import NUTS, Chains, Population

__all__ = ["NUTS", "Chains", "Population"]
