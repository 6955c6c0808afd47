"""Policies: the file, which flows each one covers, and the paths that it allows."""
