"""The likelihood of a robust design: a hidden Markov chain over the seasons, around those within them."""
