"""Equations that come in parts: the streaming classes, and the state that Dask shares."""
