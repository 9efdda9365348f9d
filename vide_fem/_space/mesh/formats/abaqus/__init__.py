"""Abaqus input files: their cards, the nodes and elements of a part, and the assembly."""
