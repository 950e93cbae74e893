"""When animals arrive: by a formula, a normal mixture or a gamma process."""
