"""Data sets of clips, and the latent cache."""
