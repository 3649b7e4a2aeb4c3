// An L-shaped bracket with a bolt hole, and a chip at its corner that heats itself.
// Mesh it with: gmsh -2 bracket.geo
h = 0.06;

Point(1) = {0, 0, 0, h};  Point(2) = {2, 0, 0, h};      Point(3) = {2, 0.8, 0, h};
Point(4) = {0.8, 0.8, 0, h / 2};  Point(5) = {0.8, 1.6, 0, h};  Point(6) = {0, 1.6, 0, h};
For k In {1:6}
  Line(k) = {k, k % 6 + 1};
EndFor

Point(7) = {0.2, 0.2, 0, h};  Point(8) = {0.6, 0.2, 0, h};
Point(9) = {0.6, 0.6, 0, h};  Point(10) = {0.2, 0.6, 0, h};
Line(7) = {7, 8};  Line(8) = {8, 9};  Line(9) = {9, 10};  Line(10) = {10, 7};

Point(11) = {1.5, 0.4, 0, h};  Point(12) = {1.65, 0.4, 0, h / 2};  Point(13) = {1.35, 0.4, 0, h / 2};
Circle(11) = {12, 11, 13};  Circle(12) = {13, 11, 12};

Curve Loop(1) = {1:6};  Curve Loop(2) = {7:10};  Curve Loop(3) = {11, 12};
Plane Surface(1) = {1, 2, 3};
Plane Surface(2) = {2};

Physical Surface("metal", 1) = {1};
Physical Surface("chip", 2) = {2};
Physical Curve("bottom", 3) = {1};
Physical Curve("left", 4) = {6};
Physical Curve("air", 5) = {2:5};
Physical Curve("bolt", 6) = {11, 12};
