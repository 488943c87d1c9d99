"""Processing steps, each from a Dataset to a lazy Dataset."""
