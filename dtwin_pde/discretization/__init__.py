"""From continuous to discrete time, and from a large system to a small one."""
