"""Plots, fields and the report."""
