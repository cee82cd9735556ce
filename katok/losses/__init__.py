"""The training objectives. Each loss gives one value a sample, so that a batch can be split in any way."""

from ._adversarial import Discriminator, discriminator_losses, generator_loss
from ._alignment import Aligner, Teacher, TeacherShape, alignment_loss
from ._basic import l1, rms, sparsity
from ._frozen import IMAGENET
from ._perceptual import LPIPS, VideoLPIPS

__all__ = [
    "IMAGENET",
    "LPIPS",
    "Aligner",
    "Discriminator",
    "Teacher",
    "TeacherShape",
    "VideoLPIPS",
    "alignment_loss",
    "discriminator_losses",
    "generator_loss",
    "l1",
    "rms",
    "sparsity",
]
