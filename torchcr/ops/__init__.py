"""Pure tensor functions. Imports only torch."""
