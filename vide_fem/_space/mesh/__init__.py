"""Meshes with named regions and boundaries, from files or as boxes."""
