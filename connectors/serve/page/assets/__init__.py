"""The page's own files, and plotly.js from the plotly package."""

from importlib.resources import files
from importlib.util import find_spec
from pathlib import Path

from stalewatch.core.errors import StalewatchError

PLOTLY = "plotly.min.js"
DRAWING_SCRIPTS = (PLOTLY, "format.js", "charts.js", "symbols.js", "books.js", "views.js")


def read_asset(name: str) -> str:
    if name != PLOTLY:
        return (files(__package__) / name).read_text(encoding="utf-8")
    spec = find_spec("plotly")  # finds the package without the cost of importing it
    if spec is None or spec.origin is None:
        raise StalewatchError("the charts need plotly; run `pip install plotly`")
    return (Path(spec.origin).parent / "package_data" / PLOTLY).read_text(encoding="utf-8")


def page(head: str, scripts: str) -> str:
    before, after = read_asset("page.html").replace("<!-- head -->", head).split("<!-- scripts -->")
    return before + scripts + after
