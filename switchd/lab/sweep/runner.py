"""Running a grid. Rows come out in the grid's order, wherever and whenever they were computed."""

from collections.abc import Callable
from concurrent.futures import FIRST_COMPLETED, Executor, Future, wait
from hashlib import sha256
from pathlib import Path

from switchd.lab.comparison import named_schedulers
from switchd.lab.rows import Row
from switchd.lab.simulation import warn_of_marks
from switchd.lab.sweep.cell import Cell, run_cell
from switchd.lab.sweep.cells import cells_of
from switchd.lab.sweep.grid import Grid
from switchd.lab.sweep.journal import Journal
from switchd.schedulers.registry import PLUG_IN_FILE, plug_in_digests
from switchd.traffic.source import Warn
from switchd.traffic.trace import Trace
from switchd.version import __version__

# Seeded results are the same in every release, so a key names the first that could make the run.
_FIRST_RELEASE, _FIRST_WITH_DETAILS = "0.1.0", "0.2.0"
# Marks a run whose trace is known to have had no slot length, sizes or streams.
_NO_DETAILS = "no_details"


class Sweep:
    def __init__(self, grid: Grid, folder: Path, warn: Warn) -> None:
        self._specs = {name: _from_folder(name, folder) for name in grid.schedulers}
        self._cells = list(cells_of(grid, folder, warn))
        counts_bytes = any(cell.setup.conditions.link for cell in self._cells)
        named_schedulers(self._specs, counts_bytes)
        warn_of_marks(self._specs.values(), warn)
        self._sources = {name: plug_in_digests(name, folder) for name in self._specs}
        self.size = len(self._cells) * len(self._specs)

    def missing(self, journal: Journal) -> list[tuple[Cell, list[str]]]:
        work = (
            (cell, [name for name in self._specs if self._stored(journal, cell, name) is None])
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
                    mark = {} if cell.details else {_NO_DETAILS: True}
                    journal.add(self._key(cell, name, cell.details), row | mark)
                done += len(names)

    def rows(self, journal: Journal) -> list[Row]:
        rows = [
            cell.labels() | {"scheduler": name} | (self._stored(journal, cell, name) or {})
            for cell in self._cells
            for name in self._specs
        ]
        for row in rows:
            if row.get("packets") and row["optimum"] == 0:  # Earlier releases stored 1.
                row["share"] = row["ratio"] = None
        return rows

    def _stored(self, journal: Journal, cell: Cell, name: str) -> Row | None:
        row = journal.rows.get(self._key(cell, name, cell.details))
        if row is None and cell.details and cell.is_plain and isinstance(cell.traffic, Trace):
            # The first release had no use for a trace's details, and stored its runs without them.
            row = journal.rows.get(self._key(cell, name, ""))
            return None if row is None or row.get(_NO_DETAILS) else row
        return row and {key: value for key, value in row.items() if key != _NO_DETAILS}

    def _key(self, cell: Cell, name: str, details: str) -> str:
        version = (_FIRST_WITH_DETAILS, details) if details else _FIRST_RELEASE
        parts = version, cell.identity(), name, self._sources[name]
        return sha256(repr(parts).encode()).hexdigest()


def _from_folder(spec: str, folder: Path) -> str:
    """Return the spec with its plug-in files found from the folder of the sweep file."""
    return PLUG_IN_FILE.sub(lambda file: str(_found(file[0], folder)), spec)


def _found(file: str, folder: Path) -> Path:
    return (folder / Path(file).expanduser()).resolve()
