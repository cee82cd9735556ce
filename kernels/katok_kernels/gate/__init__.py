"""The Gumbel keep-or-drop gate."""
