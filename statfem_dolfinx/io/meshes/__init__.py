"""From a mesh file to a distributed mesh with its tags."""
