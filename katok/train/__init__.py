"""The one trainer, its recipes, and sharding."""
