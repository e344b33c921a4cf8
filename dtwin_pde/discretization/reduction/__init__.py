"""Making a large system small."""
