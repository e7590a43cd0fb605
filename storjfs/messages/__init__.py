"""What is said to the user: failures, and the wording of names, sizes and counts."""
