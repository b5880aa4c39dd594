// The square of `ball-obstacle`, with unstructured triangles.
SetFactory("OpenCASCADE");
Rectangle(1) = {-2, -2, 0, 4, 4};
Mesh.MeshSizeMax = 0.04;
