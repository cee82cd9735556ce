"""Attention with a per-key bias and rotary positions, dense or packed."""
