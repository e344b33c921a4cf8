"""One HTML page with everything in it, to be opened offline."""

import base64
from collections.abc import Iterable, Mapping, Sequence
from html import escape
from pathlib import Path
from typing import Any

from dtwin_pde.files import atomic_write
from dtwin_pde.runs import wording
from dtwin_pde.runs.contents import AlarmReport
from dtwin_pde.runs.result import Result

_CAPTIONS = {
    "trajectory": "The course of the plant, with control and without",
    "posterior": "The posterior after each update",
    "pairs": "The last posterior, pair by pair",
    "limits": "The limits, and the margin to each",
    "alarms": "The alarms",
    "outputs": "The outputs",
    "residuals": "The residuals",
    "validation": "The logs that were not fitted",
    "inputs": "The inputs and disturbances",
    "fields": "The fields",
}
_MOST_ALARMS = 30
_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1a1a1a;
  max-width: 62rem; margin: 2rem auto; padding: 0 1rem }
h1 { font-size: 1.5rem; overflow-wrap: anywhere } h2 { font-size: 1.15rem; margin-top: 2rem }
.verdict, .warning { border-left: 5px solid #009e73; background: #eef8f4;
  padding: .6rem 1rem; margin: .6rem 0 }
.verdict { font-size: 1.1rem } .bad { border-color: #c0392b; background: #fbeeec }
.warning { border-color: #e69f00; background: #fdf6e6 }
table { border-collapse: collapse; display: block; overflow-x: auto;
  font-variant-numeric: tabular-nums }
th, td { padding: .2rem .9rem; text-align: right; border-bottom: 1px solid #ddd }
th:first-child, td:first-child { text-align: left; padding-left: 0 }
figure { margin: 1.5rem 0 } figcaption { font-weight: 600 } img { max-width: 100% }
pre { background: #f5f5f5; padding: 1rem; overflow-x: auto }
"""


def write_report(
    result: Result,
    folder: Path,
    pictures: Sequence[Path],
    captions: Mapping[str, str] | None = None,
) -> Path:
    """`captions` are for pictures that the user has named, by their stems."""
    summary, captions = result.summary, {**_CAPTIONS, **(captions or {})}
    verdict, *findings = wording.findings(summary)
    if "verdict" in summary:
        good = summary["verdict"] in ("stabilised", "stable without control")
        good &= all(limit["kept"] for limit in summary.get("limits", []))
    else:
        good = wording.explains(summary) and not wording.doubt(summary)
        good &= all(scores["passed"] for scores in summary.get("validation", []))
    title = escape(f"{summary['case']}: dtwin {summary['command']}")
    parts = [
        f'<!doctype html><html lang="en"><meta charset="utf-8"><title>{title}</title>',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f"<style>{_STYLE}</style><h1>{title}</h1>",
        f'<p class="verdict{"" if good else " bad"}">{escape(verdict)}</p>',
        f"<p>{escape(_learnt(result))}</p>",
        *(f'<p class="warning">{escape(text)}</p>' for text in summary["warnings"]),
        "<h2>Estimates</h2>",
        _table(*wording.estimates(summary)),
        f"<ul>{''.join(f'<li>{escape(line)}</li>' for line in findings)}</ul>",
        *_alarms(summary.get("alarms", [])),
        "<h2>Plots and fields</h2>",
        *(
            [_figure(path, captions) for path in pictures]
            if pictures
            else ["<p>None were drawn. <code>dtwin plot</code> adds them.</p>"]
        ),
        "<h2>To repeat it</h2>",
        _table(
            ["setting or package", "value"],
            [["seed", summary["seed"]], *summary["versions"].items()],
        ),
    ]
    if summary["settings"]:
        log = " LOG" * len(result.experiments) if summary["command"] == "fit" else ""
        command = escape(f"dtwin {summary['command']} case.toml{log} --seed {summary['seed']}")
        parts.append(
            "<p>Save these settings as <code>case.toml</code>, beside any files that they name, "
            f"and run <code>{command}</code>.</p><pre>{escape(summary['settings'])}</pre>"
        )
    with atomic_write(folder / "report.html") as file:
        file.write("\n".join([*parts, "</html>\n"]).encode(errors="replace"))
    return folder / "report.html"


def _alarms(alarms: Sequence[AlarmReport]) -> list[str]:
    items = []
    for alarm in alarms[:_MOST_ALARMS]:
        end = "the end" if alarm["cleared"] is None else f"{alarm['cleared']:g}"
        items.append(f"<li>From time {alarm['raised']:g} to {end}: {escape(alarm['message'])}</li>")
    if len(alarms) > _MOST_ALARMS:
        items.append("<li>Later ones are in <code>summary.json</code>.</li>")
    return [f"<h2>Alarms</h2><ul>{''.join(items)}</ul>"] if items else []


def _learnt(result: Result) -> str:
    posterior, prior_widths = result.posterior, result.updates["std"][0]
    best = sorted(
        range(len(posterior.names)), key=lambda j: posterior.std[j] / (prior_widths[j] or 1)
    )[:4]
    rows = wording.estimates(result.summary)[1]
    listed = "; ".join(f"{rows[j][0]} = {rows[j][1]} ± {rows[j][2]}" for j in sorted(best))
    more = len(posterior.names) - len(best)
    return (
        f"Learnt: {listed}{f'; and {more} more below' if more else ''}."
        if best
        else "All parameters were known."
    )


def _table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    def line(tag: str, cells: Sequence[Any]) -> str:
        return f"<tr>{''.join(f'<{tag}>{escape(str(cell))}</{tag}>' for cell in cells)}</tr>"

    return f"<table>{line('th', header)}{''.join(line('td', row) for row in rows)}</table>"


def _figure(path: Path, captions: Mapping[str, str]) -> str:
    coefficient = f"The {path.stem.partition('_')[2].replace('_', ' ')} coefficient"
    caption, data = (
        escape(captions.get(path.stem, coefficient)),
        base64.b64encode(path.read_bytes()).decode(),
    )
    image = f'<img alt="{caption}" src="data:image/png;base64,{data}">'
    return f"<figure><figcaption>{caption}</figcaption>{image}</figure>"
