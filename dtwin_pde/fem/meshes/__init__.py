"""Reading and building meshes, with their named groups."""
