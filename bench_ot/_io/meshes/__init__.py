"""Meshes and graphs in files, the masses on their vertices, and pictures of those."""
