"""Plumbing that knows nothing of brains."""
