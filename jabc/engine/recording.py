"""Rounds of simulation that add up to one table: what `simulate` and `infer` give the driver."""

import contextlib
import functools
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jabc._util.errors import warn
from jabc.backends import simulations
from jabc.backends.mesh import DeviceMesh
from jabc.backends.sources import Piece, Source
from jabc.core.prior import Prior
from jabc.core.simulation_table import Columns, Origin, SimulationTable, require_room
from jabc.core.template import Template
from jabc.engine import resuming
from jabc.engine.journal import Entry, Journal

# How many saved rows are made again, of the first round and of the last, to check the simulator.
# Whole numbers may agree by chance, and so need more.
_WITNESSES, _EDITED_WITNESSES, _DISCRETE_WITNESSES = 4, 12, 32
_NUMBERS_PER_ENTRY = 2**23


class Round(NamedTuple):
    """Rows that are planned together. `note` holds whatever their planner needs to resume."""

    start: int
    stop: int
    key: Array
    note: Entry


class Summarising(NamedTuple):
    """Keeps the summaries in place of raw data that are too large."""

    template: Template
    # From the leaves and the parameters of some rows, their flattened summaries.
    apply: Callable[[list[np.ndarray], dict[str, np.ndarray]], np.ndarray]
    digest: str


class Recording:
    """The simulations so far. It changes in place, so that an error can lose none of them.

    Args:
        capacity: The most rows that this call will plan.
        identity: What a call that resumes this one must share with it.
    """

    def __init__(
        self,
        source: Source,
        prior: Prior,
        capacity: int,
        identity: dict[str, Any],
        mesh: DeviceMesh | None,
        summarising: Summarising | None = None,
    ) -> None:
        self._source, self._prior, self._mesh = source, prior, mesh
        self._identity, self._summarising = identity, summarising
        self.rounds: list[Round] = []
        self.coordinates = np.zeros((capacity, prior.dimension), jnp.result_type(float))
        self._values = np.zeros((capacity, prior.num_values), jnp.result_type(float))
        self.is_done, self._is_rejected = np.zeros((2, capacity), bool)
        self._leaves: list[np.ndarray] = []
        self.num_rows = self._num_earlier_extra = 0
        # Makers of this call's entries for the journal, and the rows that are in none yet.
        self._entries: list[Callable[[], Entry]] = []
        self._unlisted: list[tuple[int, int]] = []
        self._is_template_listed = False
        # By its start: where a round ended before any extension, which may have cut a block.
        self._first_stops: dict[int, int] = {}

    @property
    def template(self) -> Template | None:
        return self._summarising.template if self._summarising else self._source.template

    @property
    def num_simulations(self) -> int:
        return self.num_rows + self._num_earlier_extra + self._source.num_extra

    @property
    def is_complete(self) -> bool:
        """Whether the latest round has all its rows."""
        return not self.rounds or bool(self.is_done[slice(*self.rounds[-1][:2])].all())

    def add_round(self, key: Array, coordinates: np.ndarray, note: Entry) -> None:
        start = self.rounds[-1].stop if self.rounds else 0
        self.rounds.append(Round(start, start + len(coordinates), key, note))
        self._list_round()
        self.continue_round(coordinates)

    def continue_round(self, coordinates: np.ndarray) -> None:
        """Simulate the latest round's missing rows, at these. They may be more than it planned."""
        start, stop, key, _ = self.rounds[-1]
        if (end := start + len(coordinates)) > stop:
            self.rounds[-1] = self.rounds[-1]._replace(stop=end)
            self._list_round()
        self._reserve(end)
        if len(rows := start + np.flatnonzero(~self.is_done[start:end])):
            self._place(rows, coordinates[rows - start])
        self._source.begin(key, self._values[start:end], ~self.is_done[start:end])
        self._start = start

    def _place(self, rows: Any, coordinates: np.ndarray) -> None:
        self.coordinates[rows] = coordinates
        self._values[rows] = simulations.values_at(self._prior, coordinates)[0]

    def _list_round(self) -> None:
        start, stop, key, note = self.rounds[-1]
        header = {"kind": "round", "rows": [start, stop], "note": note.header}
        header["key"] = jax.random.key_data(key).tolist()
        self._entries.append(lambda: Entry(header, note.arrays))

    def _reserve(self, size: int) -> None:
        def grown(array: np.ndarray) -> np.ndarray:
            return np.pad(array, [(0, size - len(array))] + [(0, 0)] * (array.ndim - 1))

        if size > len(self.is_done):
            self.coordinates, self._values = grown(self.coordinates), grown(self._values)
            self.is_done, self._is_rejected = grown(self.is_done), grown(self._is_rejected)
            self._leaves = [grown(leaf) for leaf in self._leaves]

    def advance(self, max_simulations: float, seconds: float) -> bool:
        return self._source.advance(self._keep, max_simulations, seconds)

    def _reduced(self, piece: Piece, offset: int) -> list[np.ndarray] | None:
        if self._summarising is None or piece.leaves is None:
            return piece.leaves
        values = self._values[offset + piece.start : offset + piece.stop]
        return [self._summarising.apply(piece.leaves, self._prior.unflatten(values))]

    def _keep(self, piece: Piece) -> None:
        start, stop = self._start + piece.start, self._start + piece.stop
        self._store(slice(start, stop), self._reduced(piece, self._start))
        self._unlisted.append((start, stop))

    def _store(self, rows: Any, leaves: list[np.ndarray] | None) -> None:
        if leaves is None:
            self._is_rejected[rows] = True
        elif not self._leaves:
            require_room(len(self.is_done), sum(math.prod(leaf.shape[1:]) for leaf in leaves))
            # Pages of zeros take no memory until they are written to.
            self._leaves = [np.zeros((len(self.is_done), *x.shape[1:]), x.dtype) for x in leaves]
        for index, leaf in enumerate(leaves or ()):
            # Python code may return 0 for one draw and 0.5 for the next.
            kind = np.result_type(self._leaves[index], leaf)
            self._leaves[index] = self._leaves[index].astype(kind, copy=False)
            self._leaves[index][rows] = leaf
        self.is_done[rows] = True
        self.num_rows += len(self.is_done[rows])

    def contents(self) -> list[Callable[[], Entry]]:
        """The journal's entries, after those that were resumed."""
        if self.template is not None and not self._is_template_listed:
            header = {"kind": "template", "data": self.template.as_json()}
            self._entries.append(lambda: Entry(header, {}))
            self._is_template_listed = True
        if count := len(self._unlisted):
            rows = np.concatenate([np.arange(*each) for each in self._unlisted[:count]])
            size = self.template.arrangement.size if self.template else 1
            extra = self.num_simulations - self.num_rows
            for part in np.array_split(rows, len(rows) * size // _NUMBERS_PER_ENTRY + 1):
                self._entries.append(functools.partial(self._rows_entry, part, extra))
            del self._unlisted[:count]
        return self._entries

    def _rows_entry(self, rows: np.ndarray, num_extra: int) -> Entry:
        arrays = {"rows": rows, "coordinates": self.coordinates[rows], "values": self._values[rows]}
        arrays["is_rejected"] = self._is_rejected[rows]
        arrays |= {f"data{index}": leaf[rows] for index, leaf in enumerate(self._leaves)}
        return Entry({"kind": "rows", "num_extra": num_extra}, arrays)

    def resume(self, journal: Journal | None) -> None:
        """Take up what the journal holds, or refuse it."""
        if journal is None:
            return
        entries = journal.read()
        call = self._identity | {
            "parameters": [[site.name, list(site.shape)] for site in self._prior.sites],
            "dtype": jnp.result_type(float).name,
        }
        if (first := next(entries, None)) is None:
            header: dict[str, Any] = {
                "kind": "call",
                "identity": call,
                "simulator": self._source.fingerprint,
            }
            header["is_summarised"] = self._summarising is not None
            probe = simulations.Probe.of(self._prior)._asdict()
            self._entries.append(lambda: Entry(header, probe))
        else:
            resuming.require_same(journal, first.header["identity"], call)
            if not simulations.Probe(**first.arrays).fits(self._prior):
                raise journal.refusal("another model: the prior differs")
            if first.header["is_summarised"] != (self._summarising is not None):
                raise journal.refusal("another model: the summary differs")
            for entry in entries:
                self._replay(journal, entry)
        if self.agree(self.num_rows % 2**23) != -self.agree(-(self.num_rows % 2**23)):
            raise resuming.different_checkpoints()
        if first is not None:
            self._check_simulator(journal, first.header["simulator"] != self._source.fingerprint)

    def _replay(self, journal: Journal, entry: Entry) -> None:
        header, arrays = entry
        if header["kind"] == "round":
            (start, stop), key = header["rows"], jnp.array(header["key"], np.uint32)
            key, note = (
                jax.random.wrap_key_data(key, impl="threefry2x32"),
                Entry(header["note"], arrays),
            )
            self.rounds = [each for each in self.rounds if each.start != start]
            self.rounds.append(Round(start, stop, key, note))
            self._first_stops.setdefault(start, stop)
            self._reserve(stop)
        elif header["kind"] == "template":
            saved, self._is_template_listed = Template.from_json(header["data"]), True
            self._source.template = self._source.template or saved
            if self.template is None or self.template.shapes != saved.shapes:
                raise journal.refusal("another model: the simulator's data differ in shape")
        else:
            # A signal between two statements can list a row twice.
            is_new = ~self.is_done[arrays["rows"]]
            rows, coordinates, values, is_rejected, *leaves = (x[is_new] for x in arrays.values())
            self._store(rows, leaves or None)
            self.coordinates[rows], self._values[rows] = coordinates, values
            self._is_rejected[rows], self._num_earlier_extra = is_rejected, header["num_extra"]

    def _witnesses(self, own: Round, count: int) -> np.ndarray:
        """The round's first rows, in whole blocks, made again: (n, f), with NaN if rejected."""
        assert self.template is not None
        found = np.full((count, self.template.arrangement.size), np.nan)
        pieces: list[Piece] = []
        self._source.run(own.key, self._values[own.start :][:count], pieces.append)
        for piece in pieces:
            if leaves := self._reduced(piece, own.start):
                found[piece.start : piece.stop] = self.template.flatten(leaves)
        return found

    def _check_simulator(self, journal: Journal, is_edited: bool) -> None:
        """Its code may be the same and its settings not, so some rows are always made again."""
        block, extra = self._source.block_size, self._source.num_extra
        wanted = _EDITED_WITNESSES if is_edited else _WITNESSES
        is_discrete = all(np.all(np.nan_to_num(leaf[:8].real) % 1 == 0) for leaf in self._leaves)
        wanted = math.ceil((_DISCRETE_WITNESSES if is_discrete else wanted) / block) * block
        refusal = journal.refusal("another model: the simulator differs")
        for own in self.rounds[:1] + self.rounds[1:][-1:] if self._leaves and self.template else ():
            count = int(
                np.cumprod(self.is_done[own.start : self._first_stops[own.start]][:wanted]).sum()
            )
            if not count:
                continue
            assert self.template is not None
            saved = self.template.flatten([leaf[own.start :][:count] for leaf in self._leaves])
            saved = np.where(self._is_rejected[own.start :][:count, None], np.nan, saved)
            if _agree(saved, found := self._witnesses(own, count)):
                continue
            if all(_agree(found, self._witnesses(own, count)) for _ in range(2)) or is_edited:
                raise refusal
            warn(resuming.cannot_be_checked(journal))
            break
        else:
            if is_edited and self._leaves:
                warn(resuming.has_changed(journal, "the run's first draws and its latest"))
        # They are not a part of the budget, or a resumed run would differ from an unbroken one.
        self._source.num_extra = extra

    def agree(self, value: float) -> float:
        return self._mesh.agree(value) if self._mesh else value

    def release(self) -> int:
        return self._source.release()

    def table(self, rows: Any = None, log_weight: Any = 0.0) -> SimulationTable:
        """Of some finished rows, or of all. It is a view where those lie together."""
        template = self.template
        assert template is not None
        rows = np.flatnonzero(self.is_done) if rows is None else rows
        if len(rows) and rows[-1] - rows[0] == len(rows) - 1:
            rows = slice(rows[0], rows[-1] + 1)
        blank = [np.zeros((len(self.is_done), *shape)) for shape in template.shapes]
        leaves, is_rejected = (
            [leaf[rows] for leaf in self._leaves or blank],
            self._is_rejected[rows],
        )
        for leaf in (leaf for leaf in leaves if leaf.dtype.kind in "fc"):
            leaf[is_rejected] = np.nan
        values = self._values[rows]
        origin = Origin.of(len(values), simulations.log_prior_of(self._prior, values), log_weight)
        columns = Columns(self._prior.unflatten(values), leaves, origin, is_rejected)
        return SimulationTable._of(
            columns, template, self._summarising.digest if self._summarising else ""
        )

    @contextlib.contextmanager
    def losing_nothing(
        self, journal: Journal | None, table: Callable[[], SimulationTable]
    ) -> Iterator[None]:
        """Any exception within, or Ctrl-C, carries the finished simulations with it."""
        try:
            yield
        except (Exception, KeyboardInterrupt) as error:
            self.release()
            if self._leaves:
                with contextlib.suppress(Exception):
                    error.simulations = table()  # type: ignore[union-attr]
                    where = (
                        "this exception's `simulations` (at a prompt, sys.last_value.simulations)"
                    )
                    if journal is not None:
                        where = f"{journal.path}, from which the same call goes on"
                    error.add_note(f"The {self.num_rows:,} finished simulations are in {where}.")
            raise
        finally:
            if journal is not None and self.num_rows:
                journal.save(self.contents())


def _agree(saved: np.ndarray, found: np.ndarray) -> bool:
    """But for rounding, which a chaotic simulator magnifies in a few rows."""
    sizes = np.nan_to_num(np.abs(saved), posinf=0)
    slack = 1e-4 * np.maximum(sizes, np.median(sizes, axis=0))
    with np.errstate(invalid="ignore"):
        is_same = (np.abs(saved - found) <= slack) | (saved == found) | np.isnan(saved + found)
    # A draw that timed out once need not do so again, but it cannot be that all have changed so.
    is_alike = np.isnan(saved).any(axis=1) == np.isnan(found).any(axis=1)
    return bool(is_same.all(axis=1).mean() > 0.98 and is_alike.mean() > 0.7)
