"""Readers and writers of users' files, and the archive of results."""
