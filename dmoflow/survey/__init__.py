"""The survey dataset and its files."""
