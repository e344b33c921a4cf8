"""The vector number type, and linear algebra over batches of particles. The only home of Numba."""
