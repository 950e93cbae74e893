"""The sweep, one file per block. Knows blocks, not papers."""
