"""Flow-matching generators over sparse tokens: naive, joint and cascaded."""

from ._cells import positions_of, top_cells
from ._config import GeneratorConfig
from ._flow import interpolate
from ._generator import Generator, load_generator
from ._labels import class_numbers
from ._masks import predicted_masks
from ._networks import Query
from ._sample_files import SampleJob, write_samples
from ._sampler import Sampler
from ._sit import Condition, sit_flops
from ._statistics import Statistics
from ._storage import read_generator_config, stored_generator_config

__all__ = [
    "Condition",
    "Generator",
    "GeneratorConfig",
    "Query",
    "SampleJob",
    "Sampler",
    "Statistics",
    "class_numbers",
    "interpolate",
    "load_generator",
    "positions_of",
    "predicted_masks",
    "read_generator_config",
    "sit_flops",
    "stored_generator_config",
    "top_cells",
    "write_samples",
]
