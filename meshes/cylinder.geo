// The mesh of demos/cylinder.py: a cylinder of diameter 1 in the channel [-5, 15] x [-5, 5].
// `make meshes` writes it to demos/cylinder.xdmf, by meshes/cylinder.py.
DefineConstant[wall = 0.14, wake = 0.35, outlet = 1.5, far = 3, growth = 0.3];

// The lower half mirrors the upper one, so that the steady flow is symmetric.
Point(1) = {0, 0, 0};
Point(2) = {-5, 0, 0};
Point(3) = {-0.5, 0, 0};
Point(4) = {0.5, 0, 0};
Point(5) = {15, 0, 0};
Line(1) = {2, 3};
Line(2) = {4, 5};
For half In {1:2}
  side = 3 - 2 * half;
  k = 10 * half;
  Point(k) = {0, 0.5 * side, 0};
  Point(k + 1) = {15, 5 * side, 0};
  Point(k + 2) = {-5, 5 * side, 0};
  Circle(k) = {3, 1, k};
  Circle(k + 1) = {k, 1, 4};
  Line(k + 2) = {5, k + 1};
  Line(k + 3) = {k + 1, k + 2};
  Line(k + 4) = {k + 2, 2};
  Curve Loop(half) = {1, k, k + 1, 2, k + 2, k + 3, k + 4};
  Plane Surface(half) = {half};
EndFor
Periodic Surface{2} = {1} Affine{1, 0, 0, 0, 0, -1, 0, 0, 0, 0, 1, 0, 0, 0, 0, 1};
Physical Surface("fluid") = {1, 2};

// Cells are small at the wall and in the near wake, where the instability arises.
Field[1] = MathEval;
Field[1].F = Sprintf("%g + %g * (Sqrt(x^2 + y^2) - 0.5)", wall, growth);
Field[2] = MathEval;
Field[2].F = Sprintf(
  "%g + %g * Max(x - 4, 0) / 11 + 0.5 * (Max(Abs(y) - 1 - x / 15, 0) + Max(0 - x, 0))",
  wake, outlet - wake
);
Field[3] = Min;
Field[3].FieldsList = {1, 2};
Background Field = 3;
Mesh.MeshSizeMax = far;
Mesh.MeshSizeExtendFromBoundary = 0;
Mesh.MeshSizeFromPoints = 0;
Mesh.ElementOrder = 2; // curved cells, so that few of them make a circle
