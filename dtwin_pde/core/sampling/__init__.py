"""Particles: their weights, their moves, and the checks on them."""
