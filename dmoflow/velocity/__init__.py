"""The velocity model and its files."""
