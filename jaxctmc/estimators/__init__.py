"""What to record on a path, and how recordings become an estimate."""
