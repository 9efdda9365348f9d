"""A reader for each mesh format. Each gives a `RawMesh`, and raises ValueError with the cause.

meshio drops the names in most of these formats, and passes over keywords that move nodes. No reader
sizes an array by a count in a file before it has seen that the file holds so many entries.
"""
