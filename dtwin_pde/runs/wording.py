"""A summary in words and figures, for the terminal and the report alike."""

from typing import Any


def number(value: Any) -> str:
    return "-" if value is None else f"{value:.4g}"


def estimates(summary: dict[str, Any]) -> tuple[list[str], list[list[Any]]]:
    """Return the header and rows of the table of parameters."""
    truth = summary.get("truth")
    header = ["parameter", "mean", "std", "5%", "95%", *(["truth"] if truth else [])]
    rows = []
    for name, figures in summary["parameters"].items():
        # Enough digits to tell the ends of a narrow interval apart.
        ratio = abs(figures["mean"]) / figures["std"] if figures["std"] else 0
        digits = 4 + min(sum(ratio > 10**k for k in range(2, 12)), 8)
        cells = [
            f"{figures[key]:.{3 if key == 'std' else digits}g}"
            for key in ("mean", "std", "q05", "q95")
        ]
        rows.append(
            [
                name,
                *cells,
                *([f"{truth[name]:.{digits}g}" if name in truth else "-"] if truth else []),
            ]
        )
    return header, rows


def explains(summary: dict[str, Any]) -> bool:
    return not any(test["problem"] for test in summary["innovations"].values())


def findings(summary: dict[str, Any]) -> list[str]:
    """Return the verdict, then what else a reader should know, one sentence each."""
    if summary["command"] == "fit":
        lines = [
            f"The model {'explains' if explains(summary) else 'does not explain'} the "
            f"{summary['samples']} samples."
        ]
    elif summary["verdict"] == "diverged":
        lines = [f"Diverged. {summary['diagnosis']}"]
    else:
        start, end, free = (
            number(summary[key])
            for key in ("initial_norm", "final_norm", "uncontrolled_final_norm")
        )
        lines = [
            f"{summary['verdict'].capitalize()}: the norm went from {start} to {end}; "
            f"without control, to {free}.",
            f"The cost was {number(summary['cost'])}.",
        ]
    if summary.get("stabilizing_probability") is not None:
        lines.append(
            f"The last gains stabilise the plant with posterior probability "
            f"{summary['stabilizing_probability']:.2f}."
        )
    if errors := summary.get("rms_error"):
        shown = summary["outputs"][:6]
        for key, label in (
            ("one_step", "one-step prediction"),
            ("free_simulation", "free simulation"),
        ):
            listed = ", ".join(f"{name} {number(errors[key][name])}" for name in shown)
            lines.append(
                f"RMS error of {label}: {listed}{', ...' if len(summary['outputs']) > 6 else '.'}"
            )
    if summary.get("uninformed"):
        lines.append(f"The data did not inform {', '.join(summary['uninformed'])}.")
    return [*lines, f"The log-evidence is {summary['log_evidence']:.3f}."]
