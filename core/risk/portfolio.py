"""What is said of each book on one bar."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from ..alerts.alert import Alert
from ..covariance.matrix import Covariance
from ..positions import TOTAL
from ..settings import Settings
from ..state import Array
from ..text import money, percent, printable, some
from .figures import Figures
from .holdings import Lines


@dataclass(frozen=True)
class PortfolioRisk:
    """A book's profit, and its risk over `horizon_bars`, as weights or as money.

    The figures cover the positions that are in the feed, and are NaN when none is.
    """

    unit: str
    """`weight`: figures are fractions of the portfolio. `value`: they are money."""
    horizon_bars: int
    confidence: float
    volatility: float
    value_at_risk: float
    expected_shortfall: float
    """Like `value_at_risk`, a loss is positive."""
    raw_volatility: float
    raw_value_at_risk: float
    raw_expected_shortfall: float
    """The same three with no correction for staleness."""
    symbols: tuple[str, ...]
    """Every position, in the order given."""
    amounts: Array
    contributions: Array
    """Each position's part of `volatility`; they add up to it. NaN where it is missing."""
    stale_exposure: float
    """The share of gross exposure whose price is stale in this bar."""
    missing: tuple[str, ...]
    """Positions that are not in the feed."""
    missing_exposure: float
    """Their share of gross exposure."""
    book: str = TOTAL
    tails: str = "normal"
    """`empirical` once the quantile comes from past standardised returns."""
    gross_exposure: float = np.nan
    stale_amount: float = np.nan
    """The part of it whose price is stale or suspect."""
    pnl: float = np.nan
    """The trading day's profit and loss, at the last trusted prices."""
    implied_pnl: float = np.nan
    """The same at the prices that the rest of the market implies."""
    hidden_pnl: float = np.nan
    hidden_pnl_low: float = np.nan
    hidden_pnl_high: float = np.nan
    """`implied_pnl` less `pnl`, and its 95% interval."""
    hidden: Array = field(default_factory=lambda: np.zeros(0))
    """Each position's part of `hidden_pnl`. NaN where it is missing."""
    break_value_at_risk: float = np.nan
    """Of holding through the next break. NaN until enough were seen."""
    backtest_pnl: float = np.nan
    backtest_value_at_risk: float = np.nan
    """What the last `horizon_bars` made, and the value at risk that was stated before them."""
    value_at_risk_limit: float = np.nan
    stale_exposure_limit: float = np.nan
    stale_amount_limit: float = np.nan
    hidden_pnl_limit: float = np.nan


def missing_words(risk: PortfolioRisk) -> str:
    """What a quantity with no price is worth is unknown."""
    if np.isnan(risk.amounts).any():
        return f"{len(risk.missing):,} of {len(risk.symbols):,} positions"
    return f"{percent(risk.missing_exposure)} of exposure"


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class BookRisks(Mapping[str, PortfolioRisk]):
    """One bar's figures for all books. A book's positions are worked out when it is asked for."""

    names: list[str]
    unit: str
    settings: Settings
    figures: Figures
    empirical: Array
    lines: Lines
    units: Array
    price: Array
    hidden: Array
    """Of one unit, by market row. A last entry serves the symbols that are not in the feed."""
    spot: Covariance
    factors: Array
    _built: dict[str, PortfolioRisk] = field(default_factory=dict)

    def __iter__(self) -> Iterator[str]:
        return iter(self.names)

    def __len__(self) -> int:
        return len(self.names)

    def __repr__(self) -> str:
        return f"<books: {some(self.names)}>"

    def __getitem__(self, name: str) -> PortfolioRisk:
        if name not in self._built:
            if name not in self.names:
                raise KeyError(name)
            self._built[name] = self._build(self.names.index(name))
        return self._built[name]

    def with_exposure(
        self, alert: Alert, groups: Mapping[str, Sequence[str]], symbols: tuple[str, ...]
    ) -> Alert:
        """An alert that fires for something held, with what rests on it."""
        named = [alert.symbol] if alert.symbol else (groups.get(alert.group or "") or ())
        if alert.state != "firing" or not named:
            return alert
        lines, wanted = self.lines, set(named)
        chosen = np.array([*(symbol in wanted for symbol in symbols), False])[lines.rows]
        missing = np.flatnonzero(lines.rows < 0)
        chosen[missing] = [symbol in wanted for symbol in lines.symbols[missing]]
        chosen[: lines.bounds[1] * (lines.bounds[-1] > lines.bounds[1])] = False  # the total nets
        amounts = np.nan_to_num(self.units[chosen] * self.price[lines.rows[chosen]])
        if not (gross := float(np.abs(amounts).sum())):
            return alert
        by_book = np.bincount(lines.books[chosen], np.abs(amounts))
        books = [self.names[at] for at in np.argsort(-by_book, kind="stable") if at and by_book[at]]
        words = f" Exposure: {money(gross, self.unit)}"
        if (net := float(amounts.sum())) < gross * (1 - 1e-9):
            words += f" ({money(net, self.unit, signed=True)} net)"
        words += f", in {printable(some(books, 3))}." if books else "."
        if alert.reason == "split":
            words += " The day's P&L takes the move as real."
        return replace(alert, message=alert.message + words, exposure=gross)

    def _build(self, book: int) -> PortfolioRisk:
        figures = {name: values.item(book) for name, values in self.figures.items()}
        span, spot = self.lines.of(book), self.spot
        rows, units = self.lines.rows[span], self.units[span]
        amounts, found = units * self.price[rows], rows >= 0
        rows, held = rows[found], amounts[found]
        covariance = spot.loadings[rows] @ self.factors[book] + spot.specific[rows] * held
        if spot.residual is not None:
            covariance += spot.residual[rows][:, rows] @ held
        contributions, volatility = np.full(len(units), np.nan), figures["volatility"]
        parts = self.settings.horizon_bars * held * covariance
        contributions[found] = parts / volatility if volatility > 0 else 0
        return PortfolioRisk(
            unit=self.unit,
            horizon_bars=self.settings.horizon_bars,
            confidence=self.settings.confidence,
            symbols=self.lines.symbols_of(book),
            amounts=amounts,
            contributions=contributions,
            missing=tuple(self.lines.symbols[span][~found].tolist()),
            book=self.names[book],
            tails="empirical" if self.empirical[book] else "normal",
            hidden=units * self.hidden[self.lines.rows[span]],
            **figures,
        )
