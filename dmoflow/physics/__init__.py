"""The papers' equations, on NumPy arrays, in metres and seconds."""
