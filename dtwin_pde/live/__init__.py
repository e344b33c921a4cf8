"""A twin in session with a real plant."""
