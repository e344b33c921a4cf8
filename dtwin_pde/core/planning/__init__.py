"""Predictive control: inputs that keep the limits, with a stated confidence."""
