"""The command serve: one JSON line in, one JSON line out."""

import os
import sys
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import TextIO

from dtwin_pde.cli.standard_input import input_lines
from dtwin_pde.cli.workspace import open_folder, output_folder, read_case, stop_requests
from dtwin_pde.core.filters.model import Model
from dtwin_pde.core.realtime import RealtimeUpdater
from dtwin_pde.core.twin import Twin
from dtwin_pde.core.updater import InlineUpdater
from dtwin_pde.errors import about
from dtwin_pde.io.checkpoints import Checkpoints
from dtwin_pde.io.results import to_json
from dtwin_pde.live.session import Session
from dtwin_pde.ranks import Ranks
from dtwin_pde.runs.case import Case

_SWITCH_SECONDS = 2e-4  # how long the updating thread can hold up an answer


def serve(arguments: Namespace, ranks: Ranks) -> int:
    with _answers_only() as answers:
        case = read_case(arguments)
        folder = output_folder(arguments, case, ranks)
        checkpoints = Checkpoints(folder, "serve", case, arguments.seed, arguments.checkpoint_every)
        state = ranks.from_root(checkpoints.load) if arguments.resume else None
        with about(arguments.case):
            basis = ranks.from_root(checkpoints.stored_basis) if state else None
            model = case.build_model(ranks.comm, basis)
            model.warm_up()
            twin = _twin(case, model, arguments, ranks)
        beside = twin.updater if isinstance(twin.updater, RealtimeUpdater) else None
        if state:
            twin.restore(state["twin"])
        ranks.from_root(lambda: open_folder(arguments, folder))
        with stop_requests() as requests:
            if beside and ranks.rank > 0:
                beside.work()
                return 0
            loop_ranks = Ranks() if beside else ranks
            try:
                session = Session(twin, loop_ranks, folder, checkpoints, state)
                print(f"Ready after {twin.samples} samples. Results: {folder}/", file=sys.stderr)
                return _converse(session, loop_ranks, answers, requests)
            finally:
                if beside:
                    beside.close()


def _twin(case: Case, model: Model, arguments: Namespace, ranks: Ranks) -> Twin:
    if arguments.realtime:
        sys.setswitchinterval(_SWITCH_SECONDS)
    settings = case.inference, case.control, case.probing
    updater = RealtimeUpdater if arguments.realtime else InlineUpdater
    return Twin(model, *settings, seed=arguments.seed, comm=ranks.comm, updater=updater)


def _converse(session: Session, ranks: Ranks, answers: TextIO, requests: list[int]) -> int:
    lines = input_lines(requests)
    try:
        while (line := ranks.from_root(lambda: next(lines, None))) is not None:
            answer = session.answer(line)
            if ranks.rank == 0:
                print(to_json(answer), file=answers, flush=True)
            session.save_if_due()
    except BrokenPipeError:
        if ranks.size > 1:
            raise  # only this rank knows, and an error is how it tells the others
    finally:
        session.write_log()
    stop = ranks.from_root(lambda: max(requests, default=0))
    session.finish(learn_rest=not stop)
    return 128 + stop if stop else 0


@contextmanager
def _answers_only() -> Iterator[TextIO]:
    """Keep stdout for the answers. Whatever else prints, even from C, goes to stderr."""
    sys.stdout.flush()
    kept = os.dup(1)
    os.dup2(2, 1)
    answers = os.fdopen(os.dup(kept), "w")
    try:
        yield answers
    finally:
        sys.stdout.flush()
        os.dup2(kept, 1)
        with suppress(BrokenPipeError):
            answers.close()
