// The unit square in two halves, with groups that overlap. generate.py meshes it.
Point(1) = {0, 0, 0, 0.4}; Point(2) = {0.5, 0, 0, 0.4}; Point(3) = {1, 0, 0, 0.4};
Point(4) = {1, 1, 0, 0.4}; Point(5) = {0.5, 1, 0, 0.4}; Point(6) = {0, 1, 0, 0.4};
Point(7) = {2, 2, 0, 0.4};
Line(1) = {1, 2}; Line(2) = {2, 3}; Line(3) = {3, 4}; Line(4) = {4, 5};
Line(5) = {5, 6}; Line(6) = {6, 1}; Line(7) = {2, 5};
Curve Loop(1) = {1, 7, 5, 6}; Plane Surface(1) = {1};
Curve Loop(2) = {2, 3, 4, -7}; Plane Surface(2) = {2};
Physical Surface("all", 1) = {1, 2};
Physical Surface("left half", 2) = {1};
Physical Curve("wall", 1) = {1, 2, 3, 4, 5, 6};
Physical Curve("entrée", 2) = {6};
Physical Curve("middle", 3) = {7};
Physical Point("unused", 1) = {7};
