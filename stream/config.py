"""The configuration file of `stalewatch run`."""

import re
import tomllib
from dataclasses import fields
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal, Self

from pydantic import (
    BeforeValidator,
    Field,
    ValidationError,
    create_model,
    field_validator,
    model_validator,
)

from stalewatch.connectors.calendars import Calendar, declare_hours, find_calendar
from stalewatch.connectors.feeds.options import Duration, Source, Table, Text, Texts
from stalewatch.connectors.feeds.positions.options import KafkaPositions
from stalewatch.connectors.feeds.sources import read_source
from stalewatch.connectors.outputs.kafka.options import KafkaOutput
from stalewatch.connectors.outputs.notify.options import Notify
from stalewatch.core.alerts.detectors.limit import checked_limits
from stalewatch.core.errors import StalewatchError
from stalewatch.core.grid.bars import DAY, MINUTE, SECOND
from stalewatch.core.grid.reference import check_intervals
from stalewatch.core.settings import Settings

if TYPE_CHECKING:
    from .flow.dataflow import Outputs

_MARKET_NAME = re.compile(r"[A-Za-z0-9][A-Za-z0-9_.-]{0,63}")
_ADDRESS = re.compile(
    r"(?P<host>[\w-]{1,63}(\.[\w-]{1,63})*\.?|\[[0-9A-Fa-f:.]+\]):(?P<port>\d{1,5})", re.ASCII
)
_SETTINGS: dict[str, Any] = {field.name: (field.type, field.default) for field in fields(Settings)}
_SettingsTable = create_model("settings", __base__=Table, **_SETTINGS)


def _path(text: object) -> Path:
    if not isinstance(text, str) or not text:
        raise StalewatchError("write a path, in quotes")
    return Path(text).expanduser()


def _hours(value: object) -> object:
    return value if isinstance(value, dict) else _path(value)


def _positions(value: object) -> object:
    return KafkaPositions.model_validate(value) if isinstance(value, dict) else _path(value)


def _limits(value: object) -> object:
    return checked_limits(value) if isinstance(value, dict) else _path(value)


def _settings(table: object) -> Settings:
    return Settings(**_SettingsTable.model_validate(table).model_dump())


_Path = Annotated[Path, BeforeValidator(_path)]


class Reference(Table):
    source: Source
    interval: Duration | None = None
    """None is the market's."""


def _reference(table: object) -> Reference:
    if not isinstance(table, dict):
        raise StalewatchError("write it as a table with a source's keys, [markets.NAME.reference]")
    own = {key: table[key] for key in table.keys() & {"interval"}}
    source = read_source({key: value for key, value in table.items() if key not in own})
    return Reference(source=source, **own)


class Market(Table):
    calendar: str | None = None
    hours: Annotated[Path | dict[str, Any] | None, BeforeValidator(_hours)] = None
    """A file of declared hours, or its keys."""
    interval: Duration = MINUTE
    source: Annotated[Source, BeforeValidator(read_source)]
    reference: Annotated[Reference | None, BeforeValidator(_reference)] = None
    settings: Annotated[Settings, BeforeValidator(_settings)] = Settings()
    model: _Path | None = None
    history: Texts | None = None
    """Files, folders or globs to warm up on before the feed is read."""
    history_timezone: str | None = None
    history_stamp: Literal["start", "end"] | None = None
    positions: Annotated[Path | KafkaPositions | None, BeforeValidator(_positions)] = None
    limits: Annotated[Path | dict[str, Any] | None, BeforeValidator(_limits)] = None
    """A file of limits, or a table of them by book."""
    groups: _Path | None = None

    @model_validator(mode="before")
    @classmethod
    def _settings_in_their_table(cls, table: Any) -> Any:
        for key in _SETTINGS.keys() & table if isinstance(table, dict) else ():
            raise StalewatchError(f"{key!r} belongs in the market's settings table")
        return table

    @field_validator("calendar")
    @classmethod
    def _known_calendar(cls, name: str) -> str:
        try:
            return find_calendar(name).name
        except StalewatchError as error:
            raise StalewatchError(str(error).replace("--calendar", "calendar")) from None

    @model_validator(mode="after")
    def _usable(self) -> Self:
        if not SECOND <= self.interval < DAY:
            raise StalewatchError("interval must be at least 1s and less than a day")
        if self.limits and not self.positions:
            raise StalewatchError("limits need positions: give the books that they apply to")
        self.source.check(self.interval)
        self.open_calendar()
        if self.reference:
            try:
                self._check_reference(self.reference.source, self.reference_interval())
            except StalewatchError as error:
                raise StalewatchError(f"reference: {error}") from None
        return self

    def _check_reference(self, source: Source, interval: int) -> None:
        if not SECOND <= interval < DAY:
            raise StalewatchError("interval must be at least 1s and less than a day")
        source.check(interval)
        check_intervals(self.interval, interval, "change its interval")
        if source.delay > self.source.delay + self.source.lateness:
            raise StalewatchError(
                "with its delay, every bar would come after the main one has closed: "
                "use a feed that is not delayed"
            )

    def reference_interval(self) -> int:
        own = self.reference.interval if self.reference else None
        return self.interval if own is None else own

    def sources(self) -> list[Source]:
        return [self.source, self.reference.source] if self.reference else [self.source]

    def open_calendar(self) -> Calendar:
        if self.hours is not None:
            return declare_hours(self.calendar, self.hours)
        if self.calendar is None:
            raise StalewatchError("the key calendar is missing: name one, or declare hours")
        return find_calendar(self.calendar)


class Cluster(Table):
    addresses: Annotated[list[str], Field(min_length=1, max_length=1000)]
    """Where each process listens for the others, as host:port."""
    timeout: Annotated[Duration, Field(ge=SECOND)] = 30 * SECOND
    """How long a process may be silent before the others give it up."""

    @field_validator("addresses")
    @classmethod
    def _usable(cls, addresses: list[str]) -> list[str]:
        for address in addresses:
            match = _ADDRESS.fullmatch(address)
            if not match or not 0 < int(match["port"]) < 65536:
                raise StalewatchError('write each as "host:port", such as "10.0.0.1:2101"')
            if not match["host"].strip("[]0.:"):
                raise StalewatchError(
                    f"{address} would listen on every network: give the host's private address"
                )
            if addresses.count(address) > 1:
                raise StalewatchError(f"{address} is there twice: give each process its own")
        return addresses


class Config(Table):
    out: _Path
    state: _Path | None = None
    host: Text = "127.0.0.1"
    port: Annotated[int, Field(ge=0, le=65535)] = 9464
    """Process i serves on `port` + i. 0 takes any free port."""
    processes: Annotated[int, Field(ge=1)] = 1
    cluster: Cluster | None = None
    snapshot_interval: Annotated[Duration, Field(gt=0)] = 10 * SECOND
    metrics_symbols: Annotated[int, Field(ge=0)] = 500
    """The most symbols per market that get metric series of their own."""
    record: bool = False
    kafka_output: KafkaOutput | None = None
    notify: dict[str, Notify] = Field(default_factory=dict)
    retention: Duration | None = None
    """How long the output folder keeps a bar. None is for ever."""
    markets: Annotated[dict[str, Market], Field(min_length=1)]

    @field_validator("notify", mode="before")
    @classmethod
    def _named_targets(cls, tables: object) -> object:
        if not isinstance(tables, dict) or not all(isinstance(t, dict) for t in tables.values()):
            raise StalewatchError("give each target a named table, such as [notify.desk]")
        return tables

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        for name in self.markets:
            if not _MARKET_NAME.fullmatch(name):
                raise StalewatchError(
                    f"the market name {name!r} also names folders: use up to 64 letters, digits, "
                    "'_', '.' and '-'"
                )
        if not all(map(_MARKET_NAME.fullmatch, self.notify)):
            raise StalewatchError(
                "name each [notify.NAME] with up to 64 letters, digits, '_', '.' and '-'"
            )
        if self.retention is not None and self.retention < 60 * MINUTE:
            raise StalewatchError('retention must be at least "1h"; write days as "30d"')
        if self.cluster and self.processes > 1:
            raise StalewatchError("a [cluster] has a process for each address: leave out processes")
        piped = self.piped()
        if piped > 1 or (piped and self.processes > 1):
            raise StalewatchError(
                "standard input can feed only one market, with processes = 1, and not both its "
                "source and its reference"
            )
        if self.processes > len(self.markets):
            raise StalewatchError(
                f"a market lives on one process: set processes to {len(self.markets)} or fewer"
            )
        if self.port + self.processes > 65536:
            raise StalewatchError("each process needs its own port from `port` up: lower it")
        if self.state is not None and self.state.resolve() == self.out.resolve():
            raise StalewatchError("out and state are the same folder: give each its own")
        return self

    def outputs(self, host: str | None = None, port: int | None = None) -> "Outputs":
        """`host` and `port` are the command line's, which come before the file's."""
        from .flow.dataflow import Outputs  # `notify` reads this file too, with no Bytewax

        return Outputs(
            out=self.out,
            state=self.state,
            snapshot_interval=self.snapshot_interval,
            record=self.record,
            kafka=self.kafka_output,
            notify=self.notify,
            retention=self.retention,
            host=host or self.host,
            port=self.port if port is None else port,
            metrics_symbols=self.metrics_symbols,
        )

    def piped(self) -> int:
        """How many sources read standard input."""
        return sum(s.type == "stdin" for market in self.markets.values() for s in market.sources())


def load_config(path: str | Path) -> Config:
    try:
        return Config.model_validate(tomllib.loads(Path(path).read_text(encoding="utf-8-sig")))
    except OSError as error:
        raise StalewatchError(f"cannot read {path}: {error.strerror}") from None
    except (tomllib.TOMLDecodeError, UnicodeDecodeError) as error:
        raise StalewatchError(f"{path} is not valid TOML: {error}") from None
    except ValidationError as error:
        raise StalewatchError(f"{path}: {'; '.join(map(_explain, error.errors()[:3]))}") from None


def _explain(error: Any) -> str:
    """Never quotes the value, which may be a secret in the wrong place."""
    where = ".".join(map(str, error["loc"]))
    if error["type"] == "missing":
        return f"the key {where} is missing"
    if error["type"] in ("model_type", "dict_type"):
        return f"{where} must be a table, such as [{where}{'.NAME' * (where == 'markets')}]"
    problem = error["msg"].removeprefix("Value error, ").replace("Input should", "it should")
    return f"{where}: {problem}" if where else problem
