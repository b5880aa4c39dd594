"""One reader for each format of mesh file. Each runs on rank 0, and returns a `WholeMesh`."""
