"""Synthetic lines, with traveltimes that owe nothing to the moveout formulas they test."""
