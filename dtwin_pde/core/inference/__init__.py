"""Likelihoods and sequential Monte Carlo."""
