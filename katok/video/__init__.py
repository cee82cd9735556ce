"""Reading and writing video and images. Commands, training and evaluation share this one reader."""

from ._drawing import SHAPE_CLASSES, blank_and_busy_clip, demo_clip, shape_clip
from ._names import IMAGE_SUFFIXES, VIDEO_SUFFIXES, frame_names, natural_order, suffix_of
from ._opening import open_file, open_source
from ._pictures import above, beside, masked, strip
from ._plain_resize import plain_resize
from ._probing import ANIMATION_SUFFIXES, is_animated, is_moving
from ._psnr import psnr, psnr_of, squared_error
from ._reader import Selection, SizeLike, iter_video, parse_size, read_video, select, to_float
from ._sound import Soundtrack, soundtrack
from ._source import DEFAULT_RATE, Frame, Size, Source, centre_crop, crop_box
from ._writer import Write, as_rate, as_video, pictures, to_pixels, video_writer, write_video

__all__ = [
    "ANIMATION_SUFFIXES",
    "DEFAULT_RATE",
    "IMAGE_SUFFIXES",
    "SHAPE_CLASSES",
    "VIDEO_SUFFIXES",
    "Frame",
    "Selection",
    "Size",
    "SizeLike",
    "Soundtrack",
    "Source",
    "Write",
    "above",
    "as_rate",
    "as_video",
    "beside",
    "blank_and_busy_clip",
    "centre_crop",
    "crop_box",
    "demo_clip",
    "frame_names",
    "is_animated",
    "is_moving",
    "iter_video",
    "masked",
    "natural_order",
    "open_file",
    "open_source",
    "parse_size",
    "pictures",
    "plain_resize",
    "psnr",
    "psnr_of",
    "read_video",
    "select",
    "shape_clip",
    "soundtrack",
    "squared_error",
    "strip",
    "suffix_of",
    "to_float",
    "to_pixels",
    "video_writer",
    "write_video",
]
