"""Non-smooth terms: laws and bounds on nodal values or along normals and tangents, and state variables."""
