"""Changes of alerts as a message for a person."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass

from stalewatch.connectors.limit_use import breached
from stalewatch.core.alerts.alert import Alert, AlertKey, key_of
from stalewatch.core.alerts.detectors import KINDS
from stalewatch.core.text import printable

from ..layout import iso, slug

_MOST_LINES = 10
_LINE_LENGTH = 400
# Chat services find mentions, links and markup even in plain text. Full-width forms are inert.
_INERT = {ord(sign): ord(sign) + 0xFEE0 for sign in "<>@[]*~`|"}


@dataclass(frozen=True)
class Message:
    title: str
    body: str
    level: str
    """Apprise's: `failure`, `warning`, `success` or `info`."""
    incident: str = ""
    """For a service that keeps incidents: the one to open, or with `success`, to resolve."""


def digest(market: str, changes: Sequence[Alert], still_open: Collection[Alert]) -> Message:
    """One line for each alert, however often it changed. The gravest come first."""
    latest = sorted({key_of(alert): alert for alert in changes}.values(), key=_gravity)
    fired: dict[AlertKey, Alert] = {key_of(one): one for one in changes if one.state == "firing"}
    lines = [_line(alert, fired.get(key_of(alert))) for alert in latest[:_MOST_LINES]]
    if len(latest) > _MOST_LINES:
        lines.append(f"And {len(latest) - _MOST_LINES:,} more: see the page, or alerts.jsonl.")
    lines.append(f"Open now: {len(still_open) or 'none'}.")
    firing = sum(alert.state == "firing" for alert in latest)
    counts = {"firing": firing, "resolved": len(latest) - firing}
    first = latest[0]
    if len(latest) == 1:
        subject = breached(first) if first.book else first.symbol or first.group
        news = f"{first.state}: {KINDS[first.kind].LABEL}" + f", {subject}" * bool(subject)
    else:
        news = ", ".join(f"{count:,} {state}" for state, count in counts.items() if count)
    level = "success" if not firing else "failure" if first.severity == "critical" else "warning"
    return Message(_plain(f"stalewatch {market}: {news}"), "\n".join(lines), level)


def incident_of(market: str, alert: Alert) -> str:
    """A breach has one of its own: joined to another book's, it would page nobody."""
    breach = f"/{slug(alert.book)}/{alert.reason}" if alert.book else ""
    return f"stalewatch/{market}/{alert.kind}/{alert.severity}{breach}"


def _gravity(alert: Alert) -> tuple[bool, bool, float]:
    return alert.state != "firing", alert.severity != "critical", -(alert.exposure or 0)


def _line(alert: Alert, fired: Alert | None) -> str:
    state = alert.severity.upper() if alert.state == "firing" else "resolved"
    line = f"{iso(alert.ts)} {state} {alert.kind}: {_plain(alert.message)}"
    if fired and fired is not alert:
        line += f" It fired at {iso(fired.ts)}: {_plain(fired.message)}"
    return line


def _plain(text: str) -> str:
    return printable(text, _LINE_LENGTH).translate(_INERT).replace("://", "\uff1a//")
