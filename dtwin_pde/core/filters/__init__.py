"""The likelihood of a stretch of samples, by each route, and the `Model` that picks one."""
