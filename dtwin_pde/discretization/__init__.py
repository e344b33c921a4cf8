"""From a system to small discrete-time matrices: reduction and time stepping."""
