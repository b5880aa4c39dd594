// An angle bracket with a bolt hole in its foot, in metres. Second-order cells follow the hole.
SetFactory("OpenCASCADE");
length = 0.06;
width = 0.04;
height = 0.05;
t = 0.008;
r = 0.008;
centre = 0.038;

Box(1) = {0, 0, 0, length, width, t};
Box(2) = {0, 0, 0, t, width, height};
Cylinder(3) = {centre, width / 2, -t, 0, 0, 3 * t, r};
BooleanUnion(4) = {Volume{1}; Delete;}{Volume{2}; Delete;};
BooleanDifference(5) = {Volume{4}; Delete;}{Volume{3}; Delete;};

e = t / 100;
Physical Surface("back") = Surface In BoundingBox{-e, -e, -e, e, width + e, height + e};
Physical Surface("foot") = Surface In BoundingBox{-e, -e, -e, length + e, width + e, e};
Physical Surface("hole") =
  Surface In BoundingBox{centre - r - e, width / 2 - r - e, -e, centre + r + e, width / 2 + r + e, t + e};
Physical Volume("steel") = {5};

Mesh.MeshSizeMax = 0.006;
Mesh.MeshSizeFromCurvature = 12;
Mesh.ElementOrder = 2;
