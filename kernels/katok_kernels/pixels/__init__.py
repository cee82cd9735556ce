"""Frames to patches and back, on the C++ kernels. They serve only katok's codec, which holds their reference."""

from ._cpu import Canvas, Seams, cut_patches

__all__ = ["Canvas", "Seams", "cut_patches"]
