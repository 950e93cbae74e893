"""Parts joined into a model: its likelihood, its simulator and its population."""
