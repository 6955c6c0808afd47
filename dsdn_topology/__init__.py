"""A network as people describe it: the model, its file formats, and demand by gravity."""
