// The benchmark's coarse mesh: gmsh -2 square.geo -o square.msh
// square.msh is from Gmsh 4.8.4. Other versions may place the inner vertices differently.
h = 0.15;
Point(1) = {-1, -1, 0, h};
Point(2) = {1, -1, 0, h};
Point(3) = {1, 1, 0, h};
Point(4) = {-1, 1, 0, h};
Point(5) = {0, 0, 0, h};
Line(1) = {1, 2};
Line(2) = {2, 3};
Line(3) = {3, 4};
Line(4) = {4, 1};
Curve Loop(1) = {1, 2, 3, 4};
Plane Surface(1) = {1};
Point{5} In Surface{1};
Physical Surface("domain", 1) = {1};
Physical Curve("boundary", 2) = {1, 2, 3, 4};
Mesh.Smoothing = 5;
