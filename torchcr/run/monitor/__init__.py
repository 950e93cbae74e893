"""A running fit in the terminal and in TensorBoard."""
