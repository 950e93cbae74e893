"""The torchcr command."""
