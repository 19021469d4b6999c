"""Dask: the cases of a study, or the agents of a run, on the workers of a cluster."""
