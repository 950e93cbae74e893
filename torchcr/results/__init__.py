"""What a fit reports, and the run folder that keeps it."""
