// The unit square, with a round core of another material.
h = 0.035;
r = 0.22;
Point(1) = {0, 0, 0, h};  Point(2) = {1, 0, 0, h};  Point(3) = {1, 1, 0, h};  Point(4) = {0, 1, 0, h};
Point(5) = {0.5, 0.5, 0, h / 2};
Point(6) = {0.5 + r, 0.5, 0, h / 2};  Point(7) = {0.5, 0.5 + r, 0, h / 2};
Point(8) = {0.5 - r, 0.5, 0, h / 2};  Point(9) = {0.5, 0.5 - r, 0, h / 2};
Line(1) = {1, 2};  Line(2) = {2, 3};  Line(3) = {3, 4};  Line(4) = {4, 1};
Circle(5) = {6, 5, 7};  Circle(6) = {7, 5, 8};  Circle(7) = {8, 5, 9};  Circle(8) = {9, 5, 6};
Curve Loop(1) = {1:4};
Curve Loop(2) = {5:8};
Plane Surface(1) = {2};
Plane Surface(2) = {1, 2};

Physical Surface("core", 1) = {1};
Physical Surface("shell", 2) = {2};
Physical Curve("rim", 3) = {1:4};
Physical Curve("bottom", 4) = {1};
Physical Curve("right", 5) = {2};
Physical Curve("top", 6) = {3};
Physical Curve("left", 7) = {4};
Physical Curve("interface", 8) = {5:8};
