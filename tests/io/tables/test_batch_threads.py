"""Tasks that run on threads and are yielded in order."""

import threading

from dclust.io.tables.batch import in_order


def test_an_abandoned_reader_joins_no_thread(monkeypatch):
    """The garbage collector may close it while Python holds the lock that a join needs."""
    done, joined = [], []
    results = in_order((lambda at=at: done.append(at) for at in range(50)), threads=2)
    next(results)
    monkeypatch.setattr(threading.Thread, "join", lambda thread, *_: joined.append(thread))
    results.close()
    assert not joined
    assert 1 <= len(done) <= 3
