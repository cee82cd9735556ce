"""GELU, whose tanh PyTorch computes several times slower on a CPU."""
