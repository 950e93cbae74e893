"""What a fit reports: its summary, checks, figures and report, and its comparison with others."""
