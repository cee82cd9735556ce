"""Reading and writing video and images. Commands, training and evaluation share this one reader."""

from ._reader import read_video
from ._writer import write_video

__all__ = ["read_video", "write_video"]
