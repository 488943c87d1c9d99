"""Hot loops on plain arrays, compiled by numba. Each is serial: Dask runs them in parallel."""
