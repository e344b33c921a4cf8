"""Gains, observers and closed-loop analysis."""
