"""Models and fits in the forms that Pyro, ArviZ and PyTorch take."""
