"""Training the basis of a nonlinear system on what its plant will do."""
