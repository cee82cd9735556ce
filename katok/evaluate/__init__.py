"""Metrics, analyses and plots."""

from ._analysis import TABLES, analyze
from ._baselines import DiffusersVAE
from ._codecs import Codec, round_trip
from ._features import FeatureNetwork, check_frames_for_fvd
from ._generation import RealSet, gfvd, gfvd_with_flips, mask_fvd, real_set
from ._plots import plot_training_time
from ._reading import Reading
from ._reconstruction import Scorer, score_reconstruction
from ._report import write_report
from ._sweep import Sweep

__all__ = [
    "TABLES",
    "Codec",
    "DiffusersVAE",
    "FeatureNetwork",
    "Reading",
    "RealSet",
    "Scorer",
    "Sweep",
    "analyze",
    "check_frames_for_fvd",
    "gfvd",
    "gfvd_with_flips",
    "mask_fvd",
    "plot_training_time",
    "real_set",
    "round_trip",
    "score_reconstruction",
    "write_report",
]
