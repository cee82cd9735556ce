"""3D rotary position embedding, with a fused RMS norm."""
