"""For `python -m katok` and `torchrun -m katok`."""

from .cli._main import main

main()
