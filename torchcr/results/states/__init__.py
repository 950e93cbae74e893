"""What a multistate fit adds to the results: moves, states of each animal, sentences and figures."""
