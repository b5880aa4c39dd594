// The insulation of a pipe, in metres.
SetFactory("OpenCASCADE");
Circle(1) = {0, 0, 0, 0.05};
Circle(2) = {0, 0, 0, 0.08};
Curve Loop(1) = {2};
Curve Loop(2) = {1};
Plane Surface(1) = {1, 2};
Physical Curve("pipe") = {1};
Physical Curve("jacket") = {2};
Physical Surface("insulation") = {1};
Mesh.MeshSizeMax = 0.004;
