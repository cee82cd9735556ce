"""The adaptive tokenizer: a transformer VAE that keeps or drops each latent token."""

from ._config import TokenizerConfig
from ._model import KATok
from ._tokens import Tokens

__all__ = ["KATok", "TokenizerConfig", "Tokens"]
