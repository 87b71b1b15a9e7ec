"""The worker executable: `python -m gridsolve.worker BUNDLE RESULT --inputs FOLDER`."""

import argparse
import json
import os
import queue
import sys
import threading
from contextlib import suppress
from pathlib import Path

from gridsolve.threads import ONE_THREAD, one_thread


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m gridsolve.worker", description="Do a bundle of tasks.")
    parser.add_argument("bundle", type=Path, nargs="?")
    parser.add_argument("result", type=Path, nargs="?")
    parser.add_argument("--inputs", type=Path, default=Path(), help="the folder of the large inputs")
    parser.add_argument("--serve", action="store_true", help="do the jobs named on standard input until it closes")
    parser.add_argument(
        "--checkpoints", type=float, metavar="SECONDS", help="save a long task's progress this often, and exit with 85"
    )
    arguments = parser.parse_args()
    if not arguments.serve and arguments.result is None:
        parser.error("give BUNDLE and RESULT, or --serve")
    os.environ.update(ONE_THREAD)  # Before NumPy loads, and starts a thread for each core of the machine.
    if arguments.serve:
        serve()
    else:
        from gridsolve.worker import restart
        from gridsolve.worker.job import run_job

        restart.interval = arguments.checkpoints or restart.interval
        try:
            run_job(arguments.bundle, arguments.result, arguments.inputs)
        except restart.Checkpointed:
            sys.exit(restart.CHECKPOINTED)


def serve() -> None:
    """Say when ready, then answer each line `[bundle, result, inputs]` with a line: why there is no result, or ""."""
    # The pipes move aside, so that a model that prints or reads cannot disturb them.
    requests, replies = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb", buffering=0)
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)
    jobs: queue.SimpleQueue[bytes] = queue.SimpleQueue()

    def listen() -> None:
        for line in requests:
            jobs.put(line)
        os._exit(0)  # The master is gone, however it ended, so stop even in mid-task.

    threading.Thread(target=listen, daemon=True).start()
    from gridsolve.worker.job import run_job

    with one_thread(), suppress(BrokenPipeError):
        trouble = ""
        while True:
            replies.write(json.dumps(trouble).encode() + b"\n")
            try:
                run_job(*map(Path, json.loads(jobs.get())))
                trouble = ""
            except OSError as error:
                trouble = f"The worker could not write its result: {error}."
            with suppress(OSError):
                sys.stdout.flush()


if __name__ == "__main__":
    main()
