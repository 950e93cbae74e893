"""The driver that runs a fit, with its progress bar and TensorBoard log."""
