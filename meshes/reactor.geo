// A cylindrical reactor with a catalyst core, a cooling jacket and a cooled lid.
// Mesh it with: gmsh -3 reactor.geo
SetFactory("OpenCASCADE");
Cylinder(1) = {0, 0, 0, 0, 0, 1.4, 0.5};
Cylinder(2) = {0, 0, 0.3, 0, 0, 0.7, 0.25};
BooleanFragments{ Volume{1}; Delete; }{ Volume{2}; Delete; }
Mesh.MeshSizeMax = 0.11;

e = 1e-3;
core() = Volume In BoundingBox{-0.25 - e, -0.25 - e, 0.3 - e, 0.25 + e, 0.25 + e, 1 + e};
fluid() = Volume{:};
fluid() -= core();
base() = Surface In BoundingBox{-1, -1, -e, 1, 1, e};
lid() = Surface In BoundingBox{-1, -1, 1.4 - e, 1, 1, 1.4 + e};
jacket() = Abs(CombinedBoundary{ Volume{:}; });
jacket() -= {base(), lid()};

Physical Volume("fluid", 1) = {fluid()};
Physical Volume("core", 2) = {core()};
Physical Surface("base", 3) = {base()};
Physical Surface("lid", 4) = {lid()};
Physical Surface("jacket", 5) = {jacket()};
