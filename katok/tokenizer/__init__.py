"""The adaptive tokenizer: a transformer VAE that keeps or drops each latent token."""

from ._config import TokenizerConfig, Triple
from ._decoder import Decoder, DoubleStreamBlock, Stream
from ._encoder import Encoder, SingleStreamBlock, patchify
from ._flops import tokenizer_flops
from ._gate import Gate, soft_attention_mask
from ._grid import GatedBlock, GridDecoder, GridEncoder, GridGate, grouped
from ._model import KATok, decode_patches, encode_patches, has_its_name
from ._networks import decode_packed, unpatchify
from ._outputs import TrainingOutput
from ._positions import cells
from ._saved_tokens import BATCH_FORMAT
from ._storage import read_tokenizer_config, stored_tokenizer_config
from ._tokens import Tokens, pixel_mask
from ._versions import DEFAULT_TOKENIZER, tokenizer_for

__all__ = [
    "BATCH_FORMAT",
    "DEFAULT_TOKENIZER",
    "Decoder",
    "DoubleStreamBlock",
    "Encoder",
    "Gate",
    "GatedBlock",
    "GridDecoder",
    "GridEncoder",
    "GridGate",
    "KATok",
    "SingleStreamBlock",
    "Stream",
    "TokenizerConfig",
    "Tokens",
    "TrainingOutput",
    "Triple",
    "cells",
    "decode_packed",
    "decode_patches",
    "encode_patches",
    "grouped",
    "has_its_name",
    "patchify",
    "pixel_mask",
    "read_tokenizer_config",
    "soft_attention_mask",
    "stored_tokenizer_config",
    "tokenizer_flops",
    "tokenizer_for",
    "unpatchify",
]
