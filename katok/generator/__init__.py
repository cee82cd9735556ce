"""Flow-matching generators over sparse tokens: naive, joint and cascaded."""

from ._config import GeneratorConfig
from ._generator import Generator, load_generator

__all__ = ["Generator", "GeneratorConfig", "load_generator"]
