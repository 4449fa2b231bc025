"""What serves other people's code: the patch of NumPy, Numba, and the command line."""
