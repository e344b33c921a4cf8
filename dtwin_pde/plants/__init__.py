"""What the twin talks to."""
