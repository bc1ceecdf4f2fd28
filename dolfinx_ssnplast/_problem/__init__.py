"""What users call: the problem, its state and its load histories."""
