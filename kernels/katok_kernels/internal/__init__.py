"""Fusions that fit only katok's own blocks. They are not part of the public interface, and may change."""

from ..adaln._add_norm import Modulation, add_norm
from ..join._op import join
from ..rope._pair import rope3d_pair

__all__ = ["Modulation", "add_norm", "join", "rope3d_pair"]
