import io

import numpy as np
from tensorboard.summary.writer.record_writer import RecordWriter

from torchcr.run.monitor.event_file import EventFile


def test_bytes_equal_those_of_tensorboards_own_writer(tmp_path):
    messages = [np.random.default_rng(size).bytes(size) for size in (4, 9, 127, 128, 129, 131, 256, 5000)]
    expected = io.BytesIO()
    for message in messages:
        RecordWriter(expected).write(message)
    file = EventFile(tmp_path)
    for batch in (messages[:4], [], messages[4:]):
        file.append(batch)
    (path,) = tmp_path.iterdir()
    assert path.read_bytes() == expected.getvalue()
