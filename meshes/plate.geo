// The mesh of the plate-2d case: a steel plate with a hole, a copper strip and a ceramic inlay.
// `make meshes` writes it to dtwin_pde/cases/plate.msh.
SetFactory("OpenCASCADE");
Rectangle(1) = {0, 0, 0, 2, 1};
Disk(2) = {1, 0.5, 0, 0.2};
BooleanDifference(3) = {Surface{1}; Delete;}{Surface{2}; Delete;};
Rectangle(4) = {0.35, 0, 0, 0.3, 1};
Rectangle(5) = {1.35, 0.25, 0, 0.4, 0.5};
BooleanFragments{Surface{3, 4, 5}; Delete;}{}

e = 1e-6;
copper() = Surface In BoundingBox{0.35 - e, -e, -e, 0.65 + e, 1 + e, e};
ceramic() = Surface In BoundingBox{1.35 - e, 0.25 - e, -e, 1.75 + e, 0.75 + e, e};
steel() = Surface{:};
steel() -= {copper(), ceramic()};
hole() = Curve In BoundingBox{0.8 - e, 0.3 - e, -e, 1.2 + e, 0.7 + e, e};
rim() = Abs(CombinedBoundary{Surface{:};});
rim() -= hole();

Physical Surface("steel") = steel();
Physical Surface("copper") = copper();
Physical Surface("ceramic") = ceramic();
Physical Curve("hole") = hole();
Physical Curve("rim") = rim();

Mesh.MeshSizeMax = 0.026;
Mesh.MshFileVersion = 4.1;
