"""`stalewatch replay`: files through the dataflow."""

import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from stalewatch.connectors.files import ReadOptions
from stalewatch.connectors.files.groups import read_groups
from stalewatch.connectors.files.positions import open_positions
from stalewatch.connectors.files.positions.limits import read_limits
from stalewatch.connectors.model_file import load_model
from stalewatch.connectors.outputs import open_run
from stalewatch.connectors.outputs.folder import check_folder
from stalewatch.core.errors import StalewatchError
from stalewatch.core.settings import Settings

from ..flow.dataflow import Outputs
from ..flow.files import NO_RESULTS, open_market
from ..flow.session import Session


def replay(
    paths: Sequence[str],
    options: ReadOptions,
    chosen: Mapping[str, Any],
    to: Outputs,
    *,
    name: str | None = None,
    model: Path | None = None,
    positions: Path | None = None,
    limits: Path | None = None,
    groups: Path | None = None,
    reference: tuple[Sequence[str], ReadOptions] | None = None,
    speed: float | None = None,
) -> int:
    """`chosen` are the settings that the user gave. Returns the signal that stopped it, or 0."""
    # Whatever is quick to refuse comes before the files, which may take minutes to read.
    if to.out and not to.state:
        check_folder(to.out, starting=())
    fitted = load_model(model) if model else None
    settings = Settings(**{"link": fitted["settings"]["link"], **chosen} if fitted else chosen)
    held = open_positions(positions, options) if positions else None
    if limits and not positions:
        raise StalewatchError("--limits needs --positions: give the books that they apply to")
    limited = read_limits(limits) if limits else None
    declared = read_groups(groups) if groups else None
    with open_market(
        paths,
        options,
        settings,
        name=name,
        model=fitted,
        positions=held,
        groups=declared,
        reference=reference,
    ) as (market, notices):
        hashes = {"model_hash": _hash(model), "positions_hash": _hash(positions)}
        market = replace(market, source=market.source | hashes, speed=speed, limits=limited)
        stopped_by = Session([market], to).run(notices=notices)
    if not stopped_by and to.out and not open_run(to.out).markets[market.name]["bars"]:
        raise StalewatchError(NO_RESULTS)
    return stopped_by


def _hash(path: Path | None) -> str | None:
    return hashlib.sha256(path.read_bytes()).hexdigest() if path else None
