"""The command `doctor`."""

from argparse import Namespace

from gridsolve.cli.console import Output, tell
from gridsolve.doctor import examine
from gridsolve.formats.text import aligned
from gridsolve.running import placement
from gridsolve.running.run_file import RunFile


def doctor(options: Namespace, output: Output) -> int:
    standing = RunFile(options.file).standing() if options.file else placement.LOCAL
    findings = examine(placement.choose(options.backend, None, standing)[0], tell)
    output.text(aligned([(finding.status, finding.subject, finding.detail) for finding in findings]))
    return 3 if any(finding.status == "fault" for finding in findings) else 0
