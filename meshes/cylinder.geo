// Open flow past a cylinder of diameter 1, refined around it and in its wake.
// Mesh it with: gmsh -2 -bin cylinder.geo
//          and: gmsh -2 -bin cylinder.geo -setnumber h 0.52 -o cylinder_fine.msh
DefineConstant[ h = 0.96 ];  // scales every cell size

Point(1) = {-10, -10, 0};  Point(2) = {20, -10, 0};  Point(3) = {20, 10, 0};  Point(4) = {-10, 10, 0};
Point(5) = {0.5, 0, 0};  Point(6) = {0, 0.5, 0};  Point(7) = {-0.5, 0, 0};  Point(8) = {0, -0.5, 0};
Point(9) = {0, 0, 0};
For k In {1:4}
  Line(k) = {k, k % 4 + 1};
  Circle(4 + k) = {4 + k, 9, 5 + k % 4};
EndFor
Curve Loop(1) = {1:4};  Curve Loop(2) = {5:8};
Plane Surface(1) = {1, 2};

// Cells grow away from the wall, and away from the wake, which widens and coarsens downstream.
Field[1] = MathEval;
Field[1].F = Sprintf("%g * (0.085 + 0.33 * (Sqrt(x^2 + y^2) - 0.5))", h);
Field[2] = MathEval;
Field[2].F = Sprintf(StrCat("%g * (0.3 + 0.04 * Abs(x) + 0.5 * Max(0, Abs(y) - 1 - 0.1 * Abs(x))",
                            " + 0.4 * Max(0, -x) + 0.2 * Max(0, x - 15))"), h);
Field[3] = Min;
Field[3].FieldsList = {1, 2};
Background Field = 3;
Mesh.MeshSizeExtendFromBoundary = 0;
Mesh.MeshSizeMax = 3 * h;

Physical Surface("fluid", 1) = {1};
Physical Curve("inlet", 2) = {4};
Physical Curve("outlet", 3) = {2};
Physical Curve("sides", 4) = {1, 3};
Physical Curve("cylinder", 5) = {5:8};
