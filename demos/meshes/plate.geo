// A plate with a hole and an embedded wire. To mesh it: gmsh -2 plate.geo -o plate.msh
h = 0.1;
Point(1) = {0, 0, 0, h}; Point(2) = {2, 0, 0, h}; Point(3) = {2, 1, 0, h}; Point(4) = {0, 1, 0, h};
Point(5) = {0.7, 0.5, 0, h}; Point(6) = {0.9, 0.5, 0, h / 2}; Point(7) = {0.5, 0.5, 0, h / 2};
Point(8) = {1.5, 0.25, 0, h}; Point(9) = {1.5, 0.75, 0, h};
Line(1) = {1, 2}; Line(2) = {2, 3}; Line(3) = {3, 4}; Line(4) = {4, 1};
Circle(5) = {6, 5, 7}; Circle(6) = {7, 5, 6};
Line(7) = {8, 9};
Curve Loop(1) = {1, 2, 3, 4}; Curve Loop(2) = {5, 6};
Plane Surface(1) = {1, 2};
Curve{7} In Surface{1};
Physical Surface("plate", 1) = {1};
Physical Curve("left", 1) = {4};
Physical Curve("right", 2) = {2};
Physical Curve("hole", 3) = {5, 6};
Physical Curve("wire", 4) = {7};
