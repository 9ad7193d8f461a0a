"""Tables and meshes in, and results out."""
