"""The commands and their flags."""

import argparse
from pathlib import Path

from dtwin_pde import __version__


def parser() -> argparse.ArgumentParser:
    top = argparse.ArgumentParser(
        prog="dtwin",
        description="Digital twins of uncertain PDEs and ODEs. It also runs under mpirun.",
        epilog="Exit status: 0 done, 1 the run diverged, 2 bad input.",
        allow_abbrev=False,
    )
    top.add_argument("--version", action="version", version=f"dtwin_pde {__version__}")
    commands = top.add_subparsers(required=True, metavar="COMMAND", title="commands")

    def command(name: str, handler: str, purpose: str, *flags: str) -> argparse.ArgumentParser:
        sub = commands.add_parser(name, help=purpose, description=purpose, allow_abbrev=False)
        sub.set_defaults(handler=handler, command=name)
        if "case" in flags:
            sub.add_argument(
                "case", metavar="CASE", help="a TOML case file, or the name of a bundled case"
            )
            sub.add_argument(
                "--set",
                action="append",
                default=[],
                metavar="TABLE.KEY=VALUE",
                help="change a setting; repeatable",
            )
        if "out" in flags:
            sub.add_argument(
                "--out",
                type=Path,
                metavar="DIR",
                help="the output folder (default: a new one in results/)",
            )
            sub.add_argument(
                "--overwrite",
                action="store_true",
                help="replace earlier results in the output folder",
            )
            sub.add_argument(
                "--seed", type=int, default=0, metavar="N", help="of all random draws (default: 0)"
            )
            sub.add_argument("--no-plots", action="store_true", help="draw no pictures")
        if "resume" in flags:
            sub.add_argument(
                "--resume",
                action="store_true",
                help="continue from the checkpoint, if there is one",
            )
            sub.add_argument(
                "--checkpoint-every",
                type=float,
                default=10.0,
                metavar="SECONDS",
                help="default: 10",
            )
        return sub

    command("cases", "inspecting.cases", "list the bundled cases")
    init = command("init", "inspecting.init", "copy a bundled case, with its mesh, to edit")
    init.add_argument("name", metavar="NAME")
    init.add_argument(
        "folder", nargs="?", type=Path, default=Path(), metavar="DIR", help="default: here"
    )
    check = command(
        "check", "inspecting.check", "say what the model is, and what will go wrong with it", "case"
    )
    check.add_argument("--json", action="store_true", help="print one JSON object")

    run = command(
        "run",
        "running.run",
        "close the loop against a simulated plant",
        "case",
        "out",
        "resume",
    )
    fit = command("fit", "running.fit", "learn from recorded logs", "case", "out", "resume")
    fit.add_argument(
        "log",
        type=Path,
        nargs="+",
        metavar="LOG",
        help="a table of time, inputs and outputs; several are experiments on the same plant",
    )
    fit.add_argument(
        "--validate",
        type=Path,
        action="append",
        default=[],
        metavar="LOG",
        help="a log to predict, which is not fitted; repeatable",
    )
    fit.add_argument(
        "--hold-out",
        type=float,
        default=0.0,
        metavar="SHARE",
        help="predict this share of each log's rows, at its end, and do not fit it",
    )
    compare = command("compare", "inspecting.compare", "rank fits of the same data by evidence")
    compare.add_argument("folders", type=Path, nargs="+", metavar="DIR", help="two or more fits")
    compare.add_argument("--json", action="store_true", help="print one JSON object")
    serve = command(
        "serve",
        "serving.serve",
        "close the loop against a live plant, in JSON lines on stdin and stdout",
        "case",
        "out",
        "resume",
    )
    serve.add_argument(
        "--realtime", action="store_true", help="update beside the loop, so that no answer waits"
    )

    study = command(
        "study", "studying.study", "repeat over seeds, truths or settings", "case", "out"
    )
    study.add_argument(
        "--runs",
        type=int,
        default=20,
        metavar="N",
        help="one for each seed from --seed on (default: 20)",
    )
    study.add_argument(
        "--truths",
        action="store_true",
        help="draw each run's parameters and initial state from the prior",
    )
    study.add_argument(
        "--sweep", metavar="TABLE.KEY=A,B,...", help="repeat the study for each value of a setting"
    )

    for learning in (run, fit, serve, study):
        learning.add_argument(
            "--prior", type=Path, metavar="DIR", help="start from the posterior of this fit"
        )

    place = command("place", "placing.place", "choose sensor positions", "case", "out")
    place.add_argument("--sensors", type=int, required=True, metavar="K", help="how many to add")
    place.add_argument(
        "--among",
        metavar="WHERE",
        help="a region, a boundary, or a TOML list of points or outputs (default: all)",
    )
    place.add_argument(
        "--keep",
        nargs="*",
        metavar="OUTPUT",
        help="the installed sensors (default: all of a PDE, none of a matrix system)",
    )
    place.add_argument(
        "--spacing",
        type=float,
        default=0.0,
        metavar="DISTANCE",
        help="the least distance between sensors",
    )
    place.add_argument(
        "--inputs",
        type=Path,
        metavar="LOG",
        help="the planned inputs (default: those of the feedback)",
    )
    place.add_argument(
        "--variance", type=float, metavar="V", help="of a new sensor's noise (default: the case's)"
    )

    export = command("export", "inspecting.export", "write the matrices for other tools", "case")
    export.add_argument("file", type=Path, metavar="FILE", help="ending in .mat or .npz")
    export.add_argument("--reduced", action="store_true", help="the reduced model and its basis")
    export.add_argument(
        "--at",
        action="append",
        default=[],
        metavar="PARAMETER=VALUE",
        help="default: the prior mean; repeatable",
    )
    export.add_argument("--overwrite", action="store_true", help="replace the file")

    plot = command("plot", "inspecting.plot", "draw a finished run again")
    plot.add_argument("folder", type=Path, metavar="DIR")
    plot.add_argument("--show", action="store_true", help="also open the fields in a window")
    return top
