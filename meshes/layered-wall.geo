// A section through a wall, in metres: plaster, brick and insulation, from the room outwards.
h = 0.02;
height = 0.5;
x[] = {0, 0.02, 0.22, 0.32};

For i In {0:3}
  Point(1 + i) = {x[i], 0, 0, h};
  Point(11 + i) = {x[i], height, 0, h};
  Line(1 + i) = {1 + i, 11 + i};
EndFor
For i In {1:3}
  Line(10 + i) = {i, i + 1};
  Line(20 + i) = {10 + i, 11 + i};
  Curve Loop(i) = {10 + i, i + 1, -(20 + i), -i};
  Plane Surface(i) = {i};
EndFor

Physical Curve("inside") = {1};
Physical Curve("membrane") = {3};  // an inner interface
Physical Curve("outside") = {4};
Physical Curve("ends") = {11:13, 21:23};
Physical Surface("plaster") = {1};
Physical Surface("brick") = {2};
Physical Surface("insulation") = {3};
Physical Surface("masonry") = {1, 2};  // groups may overlap
