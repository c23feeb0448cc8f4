// A channel with a round pier. Mesh it with: gmsh -2 channel.geo
SetFactory("OpenCASCADE");
Rectangle(1) = {0, -0.75, 0, 4, 1.5};
Disk(2) = {1.5, 0, 0, 0.2};
BooleanDifference(3) = {Surface{1}; Delete;}{Surface{2}; Delete;};

e = 1e-3;
pier() = Curve In BoundingBox{1.2, -0.3, -e, 1.8, 0.3, e};
Physical Curve("inlet", 1) = Curve In BoundingBox{-e, -1, -e, e, 1, e};
Physical Curve("outlet", 2) = Curve In BoundingBox{4 - e, -1, -e, 4 + e, 1, e};
Physical Curve("pier", 3) = pier();
Physical Surface("water", 4) = {3};

Mesh.MeshSizeMax = 0.07;
MeshSize{PointsOf{Curve{pier()};}} = 0.035;
