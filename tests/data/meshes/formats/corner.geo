// A tetrahedron of volume 4, whose floor has the area 3 and whose wall 6. generate.py meshes it.
Point(1) = {0, 0, 0, 9}; Point(2) = {2, 0, 0, 9}; Point(3) = {0, 3, 0, 9}; Point(4) = {0, 0, 4, 9};
Line(1) = {1, 2}; Line(2) = {2, 3}; Line(3) = {3, 1};
Line(4) = {1, 4}; Line(5) = {2, 4}; Line(6) = {3, 4};
Curve Loop(1) = {1, 2, 3}; Plane Surface(1) = {1};
Curve Loop(2) = {1, 5, -4}; Plane Surface(2) = {2};
Curve Loop(3) = {2, 6, -5}; Plane Surface(3) = {3};
Curve Loop(4) = {3, 4, -6}; Plane Surface(4) = {4};
Transfinite Surface{:};
Transfinite Curve{:} = 2;
Surface Loop(1) = {1, 2, 3, 4}; Volume(1) = {1};
Physical Volume("solid", 5) = {1};
Physical Surface("floor", 7) = {1};
Physical Surface("wall", 8) = {4};
