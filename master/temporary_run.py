"""A run without `out`. It stays in memory until there is something to keep, so a short one writes no file."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from gridsolve.formats.record import Record
from gridsolve.master.ledger import Ledger
from gridsolve.master.run_directory import RunDirectory, new_manifest


class TemporaryRun(RunDirectory):
    def __init__(self, parent: Path, model: Record, start: Record) -> None:
        manifest = new_manifest(model)
        super().__init__(parent / f"gridsolve-{manifest['id'][:10]}", manifest)
        self.model, self.on_disk = model, False
        self._start, self._ledger = start, Ledger()
        self._held = ExitStack()

    def make_folder(self) -> None:
        """Only a master calls this, within its `lock`, which then becomes a real one."""
        if not self.on_disk:
            self.path.mkdir(mode=0o700, exist_ok=True)
            self._held.enter_context(super().lock())
            self.write_files(self.model, self._start)
            self.on_disk = True
            self.write_ledger(self._ledger)

    @contextmanager
    def lock(self) -> Iterator[None]:
        with super().lock() if self.on_disk else self._held:
            yield

    @property
    def state(self) -> Record:
        return super().state if self.on_disk else self._start

    def _write_manifest(self) -> None:
        if self._locked:
            super()._write_manifest()

    def read_ledger(self) -> Ledger:
        return self._ledger

    def write_ledger(self, ledger: Ledger) -> None:
        self._ledger = ledger
        if self.on_disk:
            super().write_ledger(ledger)
