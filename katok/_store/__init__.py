"""Finding, reading and writing weights."""

from ._bits import EXACT_BITS, SCALE_DTYPE, STORED_DTYPES, checked_bits, dequantize, quantize
from ._bundled import bundled, bundled_names, bundled_versions
from ._configs import config_values, read_model_config, stored_model_config
from ._finding import (
    ALIGNER_FILE,
    CONFIG_FILE,
    STATISTICS_FILE,
    WEIGHTS_FILE,
    lasting_name,
    local_model,
    locate,
)
from ._hub import hub_commits
from ._pretrained import fill, find_folder, find_weights, pretrained_weights
from ._tensors import check_format_version, open_tensors, read_metadata, read_tensors, write_tensors
from ._weights import assemble, renamed, save_model, under, weights_checksum, weights_hash

__all__ = [
    "ALIGNER_FILE",
    "CONFIG_FILE",
    "EXACT_BITS",
    "SCALE_DTYPE",
    "STATISTICS_FILE",
    "STORED_DTYPES",
    "WEIGHTS_FILE",
    "assemble",
    "bundled",
    "bundled_names",
    "bundled_versions",
    "check_format_version",
    "checked_bits",
    "config_values",
    "dequantize",
    "fill",
    "find_folder",
    "find_weights",
    "hub_commits",
    "lasting_name",
    "local_model",
    "locate",
    "open_tensors",
    "pretrained_weights",
    "quantize",
    "read_metadata",
    "read_model_config",
    "read_tensors",
    "renamed",
    "save_model",
    "stored_model_config",
    "under",
    "weights_checksum",
    "weights_hash",
    "write_tensors",
]
