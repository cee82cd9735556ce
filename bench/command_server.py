"""Runs katok's commands on request, so that they are timed without Python's start-up. It serves any release.

Each line in is a command's arguments as JSON, and each line out is what the command printed with `--json`.
"""

import contextlib
import io
import json
import sys

from katok.cli._main import run


def main() -> None:
    for line in sys.stdin:
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            status = run([*json.loads(line), "--json"])
        if status:
            sys.exit(status)
        print(json.dumps(json.loads(printed.getvalue())), flush=True)


if __name__ == "__main__":
    main()
