"""Running a grid. Rows come out in the grid's order, wherever and whenever they were computed."""

from collections.abc import Callable
from concurrent.futures import FIRST_COMPLETED, Executor, Future, wait
from hashlib import sha256
from pathlib import Path

from switchd.lab.sweep.cell import Cell, Row, run_cell
from switchd.lab.sweep.grid import Grid
from switchd.lab.sweep.journal import Journal
from switchd.schedulers.registry import PLUG_IN_FILE, create_scheduler, plug_in_files
from switchd.traffic.source import Warn
from switchd.version import __version__


class Sweep:
    def __init__(self, grid: Grid, folder: Path, warn: Warn) -> None:
        self._specs = {name: _from_folder(name, folder) for name in grid.schedulers}
        self._sources: dict[str, list[str]] = {}
        for name, spec in self._specs.items():
            create_scheduler(spec)
            self._sources[name] = [
                sha256(_found(f, folder).read_bytes()).hexdigest() for f in plug_in_files(name)
            ]
        self._cells = list(grid.cells(folder, warn))
        self.size = len(self._cells) * len(self._specs)

    def missing(self, journal: Journal) -> list[tuple[Cell, list[str]]]:
        work = (
            (cell, [name for name in self._specs if self._key(cell, name) not in journal.rows])
            for cell in self._cells
        )
        return [(cell, names) for cell, names in work if names]

    def run(
        self, journal: Journal, workers: Executor, window: int, progress: Callable[[int], None]
    ) -> None:
        waiting = self.missing(journal)[::-1]
        done = self.size - sum(len(names) for _, names in waiting)
        running: dict[Future[list[Row]], tuple[Cell, list[str]]] = {}
        while waiting or running:
            progress(done)
            while waiting and len(running) < window:
                cell, names = waiting.pop()
                specs = [self._specs[name] for name in names]
                running[workers.submit(run_cell, cell, specs, __version__)] = cell, names
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                cell, names = running.pop(future)
                for name, row in zip(names, future.result(), strict=True):
                    journal.add(self._key(cell, name), row)
                done += len(names)

    def rows(self, journal: Journal) -> list[Row]:
        return [
            {"workload": cell.name, "load": cell.load, "seed": cell.seed, "scheduler": name}
            | journal.rows[self._key(cell, name)]
            for cell in self._cells
            for name in self._specs
        ]

    def _key(self, cell: Cell, name: str) -> str:
        return sha256(
            repr((__version__, cell.identity(), name, self._sources[name])).encode()
        ).hexdigest()


def _from_folder(spec: str, folder: Path) -> str:
    """With its plug-in files found from the folder of the sweep file."""
    return PLUG_IN_FILE.sub(lambda file: str(_found(file[0], folder)), spec)


def _found(file: str, folder: Path) -> Path:
    return (folder / Path(file).expanduser()).resolve()
