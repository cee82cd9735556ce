"""The model benchmarks: `python -m bench`, alone or under torchrun."""

import tyro

from .models import Arguments, main

main(tyro.cli(Arguments))
