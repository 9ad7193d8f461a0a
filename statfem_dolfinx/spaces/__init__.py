"""DOLFINx meshes, spaces and forms as arrays and matrices. Knows nothing of statistics."""
