"""Discrete models: Markov random fields, Bayesian networks and finite Markov chains."""

from fastmc.discrete._answer import Answer
from fastmc.discrete._bayesnet import BayesNet
from fastmc.discrete._markov import MarkovChain
from fastmc.discrete._mrf import MRF
from fastmc.discrete._results import Annealed, Samples, Sweeps

__all__ = ["MRF", "Annealed", "Answer", "BayesNet", "MarkovChain", "Samples", "Sweeps"]
