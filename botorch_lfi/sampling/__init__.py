"""Samplers for a density on the search box."""

from .mcmc import NUTS, Chains, Hamiltonian, Population

__all__ = ["NUTS", "Chains", "Hamiltonian", "Population"]
