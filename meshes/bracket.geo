// An angle bracket with a bolt hole, in metres: a 60 x 40 x 8 mm foot and a 50 mm high wall.
SetFactory("OpenCASCADE");
Box(1) = {0.008, 0, 0, 0.052, 0.04, 0.008};
Cylinder(2) = {0.038, 0.02, -0.001, 0, 0, 0.01, 0.008};
BooleanDifference(3) = {Volume{1}; Delete;}{Volume{2}; Delete;};
Box(4) = {0, 0, 0, 0.008, 0.04, 0.05};
BooleanFragments{Volume{3, 4}; Delete;}{}
Mesh.MeshSizeMax = 0.0035;

e = 1e-5;
Physical Volume("foot", 1) = {3};
Physical Volume("wall", 2) = {4};
Physical Surface("hole", 3) = Surface In BoundingBox{0.03 - e, 0.012 - e, -e, 0.046 + e, 0.028 + e, 0.008 + e};
Physical Surface("back", 4) = Surface In BoundingBox{-e, -e, -e, e, 0.04 + e, 0.05 + e};
Physical Surface("skin", 5) = CombinedBoundary{Volume{3, 4};};
