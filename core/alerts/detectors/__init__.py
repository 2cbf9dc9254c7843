"""One detector per file. Listing it here gives it its state, metrics and place on the page."""

from stalewatch.core.alerts.detector import Detector, Kind

from .delayed import DelayedSymbols
from .frozen import FrozenSymbols
from .group import GroupOutage
from .limit import LimitBreaches
from .mismatch import SourceMismatch
from .silent import FeedSilence
from .source import SourceFaults
from .spike import MarketSpike
from .suspect import SuspectPrices

DETECTORS: tuple[type[Detector], ...] = (
    FrozenSymbols,
    SuspectPrices,
    DelayedSymbols,
    SourceMismatch,
    GroupOutage,
    MarketSpike,
)
"""They judge the symbols, in this order, on each bar that `FeedSilence` does not explain."""

_ALL: tuple[type[Kind], ...] = (*DETECTORS, LimitBreaches, FeedSilence, SourceFaults)
KINDS = {detector.KIND: detector for detector in _ALL}
