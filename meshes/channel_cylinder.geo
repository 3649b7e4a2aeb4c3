// The channel of Schaefer and Turek's benchmark 2D-1, with second-order triangles.
// Mesh it with: gmsh -2 -bin channel_cylinder.geo
DefineConstant[ h = 0.7 ];  // scales every cell size

Point(1) = {0, 0, 0};  Point(2) = {2.2, 0, 0};  Point(3) = {2.2, 0.41, 0};  Point(4) = {0, 0.41, 0};
Point(5) = {0.25, 0.2, 0};  Point(6) = {0.2, 0.25, 0};
Point(7) = {0.15, 0.2, 0};  Point(8) = {0.2, 0.15, 0};
Point(9) = {0.2, 0.2, 0};
For k In {1:4}
  Line(k) = {k, k % 4 + 1};
  Circle(4 + k) = {4 + k, 9, 5 + k % 4};
EndFor
Curve Loop(1) = {1:4};  Curve Loop(2) = {5:8};
Plane Surface(1) = {1, 2};

// Cells grow away from the cylinder.
Field[1] = MathEval;
Field[1].F = Sprintf("%g * (0.008 + 0.25 * (Sqrt((x - 0.2)^2 + (y - 0.2)^2) - 0.05))", h);
Background Field = 1;
Mesh.MeshSizeExtendFromBoundary = 0;
Mesh.MeshSizeMax = 0.14 * h;
Mesh.ElementOrder = 2;

Physical Surface("fluid", 1) = {1};
Physical Curve("inlet", 2) = {4};
Physical Curve("outlet", 3) = {2};
Physical Curve("walls", 4) = {1, 3};
Physical Curve("cylinder", 5) = {5:8};
