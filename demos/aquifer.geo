// An aquifer, in metres, with a pumped well. Mesh it with: gmsh -2 aquifer.geo
SetFactory("OpenCASCADE");
Rectangle(1) = {0, 0, 0, 1000, 500};
Disk(2) = {700, 220, 0, 8};
BooleanDifference(3) = {Surface{1}; Delete;}{Surface{2}; Delete;};

e = 1e-3;
well() = Curve In BoundingBox{690, 210, -e, 710, 230, e};
Physical Curve("hills", 1) = Curve In BoundingBox{-e, -1, -e, e, 501, e};
Physical Curve("river", 2) = Curve In BoundingBox{1000 - e, -1, -e, 1000 + e, 501, e};
Physical Curve("well", 3) = well();
Physical Surface("aquifer", 4) = {3};

Mesh.MeshSizeMax = 32;
MeshSize{PointsOf{Curve{well()};}} = 5;
