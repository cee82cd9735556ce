"""Packing the kept tokens of a batch, and unpacking them."""
