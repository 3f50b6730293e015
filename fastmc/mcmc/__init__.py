"""Markov chain Monte Carlo."""

from fastmc.mcmc._hamiltonian import HMC, NUTS, leapfrog
from fastmc.mcmc._kernel import Kernel
from fastmc.mcmc._random_walk import RandomWalk
from fastmc.mcmc._run import Run
from fastmc.mcmc._sample import sample

__all__ = ["HMC", "NUTS", "Kernel", "RandomWalk", "Run", "leapfrog", "sample"]
