"""What holds a body: one file for each kind of support."""
