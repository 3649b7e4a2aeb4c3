"""Reads the logs that the command names: maps their columns, joins their files, and checks them."""

import warnings
from collections.abc import Sequence
from os.path import exists, realpath
from typing import NamedTuple

from fem_sdre.dynamics import Setting
from fem_sdre.fitting.experiment import Experiment
from fem_sdre.fitting.logs.log import Log, Series
from fem_sdre.fitting.logs.names import matches
from fem_sdre.fitting.logs.reader import read_log
from fem_sdre.fitting.logs.selection import Key
from fem_sdre.fitting.logs.source import read_source
from fem_sdre.fitting.logs.stamps import STAMP_KINDS
from fem_sdre.fitting.logs.table import LogTable
from fem_sdre.support import InputError, SdreWarning, WarningLog, require_choice


class LogFormat(NamedTuple):
    """The flags that say how every file is read. They are `read_log`'s arguments."""

    time: str | None = None
    time_unit: float = 1.0
    decimal: str | None = None
    date_order: str | None = None


class LoadedLogs(NamedTuple):
    """The `logs` by their words on the command line, and what the reader had to say."""

    logs: dict[str, Log]
    warnings: tuple[str, ...]
    notes: tuple[str, ...]


def load_logs(
    words: Sequence[str], columns: Sequence[str], setting: Setting, form: LogFormat
) -> LoadedLogs:
    """Each word is one experiment: a file, or several with + between them.

    Each of the `columns` reads NAME=HEADER, or NAME=FILE:HEADER for one file alone.
    """
    if not setting.sensors:
        raise InputError("A fit needs the problem's sensors, named as the log's columns are.")
    if form.decimal is not None:
        require_choice("decimal mark", form.decimal, (".", ","))
    files = {word: _files(word) for word in words}
    loader = _LogLoader(setting, columns, [path for own in files.values() for path in own], form)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", SdreWarning)
        logs = {word: loader.experiment(word, paths) for word, paths in files.items()}
    loader.require_every_mapping()
    doubts = dict.fromkeys(str(own.message) for own in caught if own.category is SdreWarning)
    notes = [note for note in loader.notes if not any(doubt in note for doubt in doubts)]
    return LoadedLogs(logs, (*doubts, *loader.warnings), tuple(dict.fromkeys(notes)))


def _files(word: str) -> list[str]:
    """Splits at each +, unless that is part of a file's name."""
    pieces = word.split("+")
    files: list[str] = []
    while pieces:
        counts = range(len(pieces), 0, -1)
        count = next((n for n in counts if exists("+".join(pieces[:n]))), 0)
        if not count:  # the reader will say that it is missing
            count = 1 if files or any(map(exists, pieces)) else len(pieces)
        files.append("+".join(pieces[:count]))
        pieces = pieces[count:]
    return files


def _key(table: LogTable, text: str) -> Key:
    """Digits are a position, unless a header has that name."""
    is_position = text.isascii() and text.isdigit() and not matches(text, table.header)
    return int(text) if is_position else text


class _LogLoader:
    """Reads only the columns that the problem names, so the others may hold anything."""

    def __init__(
        self, setting: Setting, columns: Sequence[str], paths: Sequence[str], form: LogFormat
    ) -> None:
        self._setting, self._form = setting, form
        self._sensors = [sensor.name for sensor in setting.sensors]
        self._inputs = [actuator.name for actuator in setting.actuators if actuator.name]
        self._signals = [name for name, *_ in setting.signals]
        self._names = [*self._sensors, *self._inputs, *self._signals]
        self._mapped: dict[tuple[str, str | None], str] = {}
        """The header of a name in one file, or under None in all."""
        self._misses: dict[str, InputError] = {}
        self._found: set[str] = set()
        self.warnings: list[str] = []
        self.notes: list[str] = []
        for column in columns:
            self._map(column, {realpath(path) for path in paths})

    def _map(self, column: str, paths: set[str]) -> None:
        name, _, header = column.partition("=")
        if not header:
            raise InputError(f"--column takes NAME=HEADER or NAME=FILE:HEADER, not {column!r}.")
        require_choice("sensor, actuator or signal", name, self._names)
        colons = (k for k, letter in enumerate(header) if letter == ":")
        end = next((k for k in colons if realpath(header[:k]) in paths), None)
        path, header = (
            (None, header) if end is None else (realpath(header[:end]), header[end + 1 :])
        )
        if self._mapped.setdefault((name, path), header) != header:
            raise InputError(
                f"--column gives {name!r} two headers. Keep one, or give each its file, as in "
                "NAME=FILE:HEADER."
            )

    def experiment(self, word: str, paths: Sequence[str]) -> Log:
        hints = [header for header in self._mapped.values() if not header.isdigit()]
        tables = {path: LogTable(read_source(path, hints), self._form.decimal) for path in paths}
        placed = {name for name, own in self._mapped if own in [*map(realpath, paths)]}
        keys = {path: self._keys(path, table, placed) for path, table in tables.items()}
        self._require_columns(word, tables, keys)
        logs = [self._read(path, tables[path], keys[path]) for path in tables]
        dated = [kind in STAMP_KINDS for table in tables.values() for kind in table.kinds]
        if len(logs) > 1 and any(dated) and not all(log.origin for log in logs):
            self.warnings.append(
                f"{word}: not every file has dates, so each counts its times from its own first "
                "row. If they did not begin together, write dates in all."
            )
        log = _joined(word, logs, self._form.time_unit)
        try:
            Experiment(log, self._setting, "the log", WarningLog(speak=False))
        except InputError as error:
            raise InputError(f"{word}: {error}") from None
        return log

    def _keys(self, path: str, table: LogTable, placed: set[str]) -> dict[str, Key]:
        """The columns of this file, by the problem's names. The `placed` ones were given a file."""
        keys: dict[str, Key] = {}
        for name in self._names:
            if (header := self._mapped.get((name, realpath(path)))) is not None:
                keys[name] = _key(table, header)
                table.find(keys[name])
            if name in placed:
                continue
            if (header := self._mapped.get((name, None))) is not None:
                try:
                    table.find(key := _key(table, header))
                except InputError as error:  # another file may have it
                    self._misses.setdefault(name, error)
                else:
                    keys[name] = key
                    self._found.add(name)
                    continue
            if matches(name, table.header):
                keys[name] = name
        return keys

    def _require_columns(
        self, word: str, tables: dict[str, LogTable], keys: dict[str, dict[str, Key]]
    ) -> None:
        holders = {name: [path for path in keys if name in keys[path]] for name in self._names}
        for name, paths in holders.items():
            if len(paths) > 1:
                raise InputError(
                    f"{paths[0]} and {paths[1]} both have a column for {name!r}. If they are one "
                    "experiment, give each column its file, as in --column "
                    f"{name}={paths[0]}:{keys[paths[0]][name]}. If they are two, leave out the +."
                )
        needs = [[name] for name in self._inputs] + [self._sensors]
        needs += [[name] for name in self._signals if not callable(self._setting.known[name])]
        for names in (names for names in needs if not any(holders[name] for name in names)):
            for name in names:
                if name in self._misses and name not in self._found:
                    raise self._misses[name]
            raise _lacking(word, names, [*tables.values()])
        for path in (path for path in keys if not keys[path]):
            raise _lacking(path, self._names, [tables[path]])
        for name in self._sensors:
            if (name, None) in self._mapped and not holders[name]:
                header = self._mapped[name, None]
                self.warnings.append(f"{word} has no column {header!r}, so {name!r} is left out.")

    def require_every_mapping(self) -> None:
        """A header that no file has is a mistake."""
        for name, error in self._misses.items():
            if name not in self._found:
                raise error

    def _read(self, path: str, table: LogTable, keys: dict[str, Key]) -> Log:
        time, unit, decimal, date_order = self._form
        clock = 0 if time is None else _key(table, time)
        log = read_log(path, keys, clock, unit, decimal=decimal, date_order=date_order)
        self.notes += [note if path in note else f"{path}: {note}" for note in log.notes]
        return log


def _lacking(word: str, names: Sequence[str], tables: Sequence[LogTable]) -> InputError:
    headers = [repr(header or j) for table in tables for j, header in enumerate(table.header)]
    return InputError(
        f"{word} has no column for {' or '.join(map(repr, names))}. Its columns are "
        f"{', '.join(headers)}. Give a header or a position, as in --column {names[0]}=HEADER."
    )


def _joined(word: str, logs: Sequence[Log], time_unit: float) -> Log:
    """Files with dates count their times from the earliest row of all."""
    origins = [log.origin for log in logs if log.origin]
    if len({origin.tzinfo is None for origin in origins}) > 1:
        raise InputError(f"{word}: only some files have dates with a zone. Write all in one way.")
    columns: dict[str, Series] = {}
    for log in logs:
        late = (log.origin - min(origins)).total_seconds() * time_unit if log.origin else 0.0
        columns |= {name: (times + late, values) for name, (times, values) in log.items()}
    return Log(columns)
