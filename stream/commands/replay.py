"""Run files of bars, trades or quotes through the monitor."""

from argparse import ArgumentParser, Namespace
from dataclasses import replace
from typing import TYPE_CHECKING

from stalewatch.core.errors import StalewatchError

from .flags import (
    add_input_flags,
    add_model_flags,
    add_server_flags,
    chosen_settings,
    count,
    layout_flags,
    name,
    path,
    positive,
    read_options,
)

if TYPE_CHECKING:
    from stalewatch.connectors.files import ReadOptions


def add_flags(parser: ArgumentParser) -> None:
    add_input_flags(parser)
    add = parser.add_argument
    add("--out", type=path, required=True, metavar="DIR", help="a new folder for the results")
    add("--model", type=path, metavar="FILE", help="start from this model, with no warm-up")
    add("--market", type=name, metavar="NAME", help="its name in the outputs (the calendar's)")
    add("--state", type=path, metavar="DIR", help="save progress here, and resume from it")
    add("--snapshot-interval", default="5s", metavar="LENGTH", help="how often to save it (5s)")
    add("--speed", type=positive, metavar="X", help="after warm-up, X times real time (flat out)")
    add_server_flags(parser, None, "none")
    add_model_flags(parser)
    add = parser.add_argument_group("naming the cause").add_argument
    add("--groups", type=path, metavar="FILE", help="a table of symbol, and columns such as venue")
    add("--reference", action="append", metavar="PATH", help="a second source's bars; repeatable")
    add(
        "--reference-flags",
        type=layout_flags,
        metavar="FLAGS",
        help='how to read them, as in "--stamp end" (as the main files, but for --interval)',
    )
    add = parser.add_argument_group("portfolio risk").add_argument
    add("--positions", type=path, metavar="FILE", help="symbols, and quantity, value or weight")
    add("--limits", type=path, metavar="FILE", help="books, and limits such as value_at_risk")
    add("--horizon", dest="horizon_bars", type=count, metavar="BARS", help="of the risk (30)")
    add("--confidence", type=positive, metavar="LEVEL", help="of VaR and shortfall (0.99)")


def run(args: Namespace) -> int:
    from stalewatch.core.grid.durations import parse_duration

    from ..flow.dataflow import Outputs
    from ..jobs.replay import replay

    snapshot_interval = parse_duration(args.snapshot_interval)
    if snapshot_interval < 10**6:
        raise StalewatchError("--snapshot-interval is too short; use a length such as 5s")
    to = Outputs(
        out=args.out,
        state=args.state,
        snapshot_interval=snapshot_interval,
        host=args.host,
        port=args.port,
    )
    options = read_options(args)
    stopped_by = replay(
        args.paths,
        options,
        chosen_settings(args),
        to,
        name=args.market,
        model=args.model,
        positions=args.positions,
        limits=args.limits,
        groups=args.groups,
        reference=_reference(args, options),
        speed=args.speed,
    )
    return 128 + stopped_by if stopped_by else 0


def _reference(args: Namespace, main: "ReadOptions") -> "tuple[list[str], ReadOptions] | None":
    from ..terminal import warn

    if args.reference_flags and not args.reference:
        raise StalewatchError("--reference-flags needs --reference: name the second source's files")
    if not args.reference:
        return None
    if args.reference_flags:
        return args.reference, read_options(args.reference_flags)
    # Either would shift another vendor's bars without an error, and make one side look late.
    if given := [f"--{key} {vars(args)[key]}" for key in ("timezone", "stamp") if vars(args)[key]]:
        warn(
            f"the reference is read with {' '.join(given)} too; --reference-flags gives it its own"
        )
    return args.reference, replace(main, interval=None, covariates=())
