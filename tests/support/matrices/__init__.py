"""Matrices to test and to time."""
