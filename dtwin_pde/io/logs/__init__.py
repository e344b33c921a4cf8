"""Recorded logs, as people and loggers write them."""
