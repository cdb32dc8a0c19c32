"""What is done at a solution: its analysis, the searches from it, and what the user is told."""
