"""Mesh cylinder.geo, and write it in a format that dolfinx reads without Gmsh."""

from pathlib import Path

from mpi4py import MPI

import gmsh
from dolfinx import io

HERE = Path(__file__).parent

gmsh.initialize()
gmsh.open(str(HERE / "cylinder.geo"))
gmsh.model.mesh.generate(2)
channel = io.gmsh.model_to_mesh(gmsh.model, MPI.COMM_SELF, 0, gdim=2).mesh
gmsh.finalize()
channel.geometry.x[:] = channel.geometry.x.round(6)  # for a short file
target = HERE.parent / "demos/cylinder.xdmf"
with io.XDMFFile(MPI.COMM_SELF, target, "w", encoding=io.XDMFFile.Encoding.ASCII) as file:
    file.write_mesh(channel)
