"""Per-sample modulation of packed tokens."""
