"""The model benchmarks: `python -m bench`, alone or under torchrun."""

import gc

import tyro

from .models import Arguments, main

gc.freeze()  # the harness collects often, and need not walk through the libraries each time
main(tyro.cli(Arguments))
