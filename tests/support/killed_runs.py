"""A fit, run in a child process that sends itself a signal at a chosen moment."""

import itertools
import os
import warnings
from pathlib import Path
from types import SimpleNamespace

from torchcr.inference.adaptation import effects, warm_up
from torchcr.inference.trace import Trace
from torchcr.run import fitting, loop, resuming
from torchcr.run.storage import atomic
from torchcr.run.storage.folder import RunFolder

SHORT_WARM_UP = {"_WINDOWS": (4, 4), "_LAST_WINDOW": 4, "MOST_STEPS": 4}
"""Settings of `warm_up`, for tests in which mixing does not matter."""
IN_TURNS = {"_MOST_DENSE": 1}
"""Settings of `effects`, under which even a small study's effects are a block of their own."""


def fit_until(moment, count, signal, folder, model, data, options, in_turns=False):
    """Begin or resume the run. `moment` is "warm-up", "sampling", or the name of a file that is being written."""
    warnings.simplefilter("ignore")
    vars(warm_up).update(SHORT_WARM_UP)
    vars(effects).update(IN_TURNS if in_turns else {})
    loop.time = SimpleNamespace(monotonic=itertools.count().__next__)
    loop.CHECKPOINT_SECONDS = loop._SECONDS_PER_SECOND_WRITING = 5  # a checkpoint every five sweeps
    fitting.publish = lambda *_: None
    calls, add, sync = itertools.count(1), Trace.add, atomic._sync

    def add_or_die(trace, draw, generator):
        if moment == ("sampling" if draw.census else "warm-up") and next(calls) == count:
            os.kill(os.getpid(), signal)
        add(trace, draw, generator)

    def sync_or_die(path, flags):
        if Path(path).name.endswith(str(moment)) and next(calls) == count:
            os.truncate(path, os.path.getsize(path) // 2)
            os.kill(os.getpid(), signal)
        sync(path, flags)

    Trace.add, atomic._sync = add_or_die, sync_or_die
    if RunFolder(folder).has_begun():
        resuming.resume(folder, progress=False)
    else:
        fitting.fit(model, data, out=folder, progress=False, **options)
