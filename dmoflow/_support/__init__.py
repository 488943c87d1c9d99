"""Errors and paths: what every layer needs."""
