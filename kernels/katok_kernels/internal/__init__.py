"""What only katok's own models need. It is not part of the public interface, and may change."""

from .._backends import automatic_choice
from ..adaln._add_norm import Modulation, add_norm
from ..join._op import join
from ..rope._pair import rope3d_pair

__all__ = ["Modulation", "add_norm", "automatic_choice", "join", "rope3d_pair"]
