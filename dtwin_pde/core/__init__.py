"""The twin: inference and control on small dense matrices. It knows no mesh and no file."""
