"""The process between the seasons of a robust design."""
