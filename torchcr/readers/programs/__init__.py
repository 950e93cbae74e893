"""The conventions of other programs' and ringing schemes' files."""
