"""What only Markov random fields need: their builders, and the parts of `MRF`."""
