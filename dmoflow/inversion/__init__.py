"""From data to a velocity model."""
