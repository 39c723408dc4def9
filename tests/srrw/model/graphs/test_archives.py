"""Archives, arrays, and files that are far larger than their graphs."""

import gzip
import io
import lzma
import pickle
import random
import tarfile
import tracemalloc
import zipfile

import numpy as np
import pytest
import scipy.io
from scipy import sparse

from srrw.errors import InputError
from tests.support.graphs import edges_of, read

RING = np.roll(np.eye(5), 1, axis=1) + np.roll(np.eye(5), -1, axis=1)
EDGES = {("0", "1"), ("1", "2"), ("2", "3"), ("3", "4"), ("0", "4")}
TEXT = "".join(f"{u} {v}\n" for u, v in sorted(EDGES)).encode()


def saved(save, *arguments, **keys):
    save(file := io.BytesIO(), *arguments, **keys)
    return file.getvalue()


def zipped(file, **members):
    with zipfile.ZipFile(file, "w") as archive:
        for name, content in members.items():
            archive.writestr(name, content)


def tarred(file, **members):
    with tarfile.open(fileobj=file, mode="w:bz2") as archive:
        for name, content in members.items():
            (entry := tarfile.TarInfo(f"net/{name}")).size = len(content)
            archive.addfile(entry, io.BytesIO(content))


FILES = {
    "xz": lzma.compress(TEXT),
    "zip with a readme": saved(zipped, **{"readme.html": b"<html>", "net.gz": gzip.compress(TEXT)}),
    "tar": saved(tarred, README=b"a ring", **{"meta.net": b"x", "out.net": TEXT}),
    "booleans": saved(np.save, RING > 0),
    "distances": saved(np.save, np.where(RING, 2.5, np.inf)),
    "a row for each edge": saved(np.save, np.argwhere(RING)),
    "a column for each edge": saved(np.save, np.argwhere(RING).T),
    "one of an archive": saved(np.savez_compressed, A=RING),
    "sparse": saved(sparse.save_npz, sparse.coo_array(RING)),
}


@pytest.mark.parametrize("kind", FILES)
def test_a_ring_in_any_container(kind):
    assert edges_of(read(FILES[kind])).keys() == EDGES


@pytest.mark.parametrize(
    "content",
    [
        saved(zipped, a=b"1 2\n", b=TEXT),
        saved(np.savez, a=np.eye(4), b=RING),
        saved(scipy.io.savemat, {"a": np.eye(4), "b": sparse.csc_array(RING)}),
    ],
    ids=["zip", "npz", "mat"],
)
def test_of_several_the_user_picks_one(content):
    with pytest.raises(InputError, match=r"graph\.member to one of 'a', 'b'"):
        read(content)
    assert len(read(content, member="b").ends) == 5


class Touches:
    def __reduce__(self):
        return open, ("touched", "w")


def test_nothing_is_unpickled(tmp_path):
    objects = np.array([[Touches()]])
    for content in (pickle.dumps(Touches()), saved(np.save, objects), saved(np.savez, a=objects)):
        with pytest.raises(InputError, match="could run code"):
            read(content)
    assert not (tmp_path / "touched").exists()


def test_wrong_indices_in_a_sparse_matrix_are_refused():
    parts = dict(np.load(io.BytesIO(saved(sparse.save_npz, sparse.csr_array(RING)))))
    with pytest.raises(InputError, match="not a whole array"):
        read(saved(np.savez, **parts | {"indices": parts["indices"] + 10**6}))


@pytest.mark.parametrize("kind", FILES)
def test_damage_gives_a_clean_refusal(kind):
    refused = 0
    for seed in range(60):
        dice, content = random.Random(seed), bytearray(FILES[kind])
        content[dice.randrange(len(content))] ^= 1 << dice.randrange(8)
        try:
            read(bytes(content[: dice.choice([None, dice.randrange(len(content))])]))
        except InputError:
            refused += 1
    assert refused > 20


def peak_bytes(action):
    tracemalloc.start()
    try:
        action()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.sampled(3)
@pytest.mark.parametrize(
    ("head", "edge", "foot"),
    [
        ("", "a b 2\n", ""),
        ("from,to,weight\n", "a,b,2\n", ""),
        ("<graphml><graph>", '<edge source="a" target="b" weight="2"/>\n', "</graph></graphml>"),
    ],
    ids=["spaces", "commas", "xml"],
)
def test_memory_follows_the_graph(monkeypatch, head, edge, foot):
    monkeypatch.setattr("srrw.model.graphs.edges._FEWEST_TO_MERGE", 1000)
    monkeypatch.setattr("srrw.model.graphs.draft.BATCH_EDGES", 1000)
    monkeypatch.setattr("srrw.model.graphs.delimited.splitting.PIECE_CELLS", 1000)
    monkeypatch.setattr("srrw.model.graphs.delimited.reader.WHOLE_CHARACTERS", 1000)
    monkeypatch.setattr("srrw.model.graphs.delimited.reader.SPREAD_CHARACTERS", 1000)
    monkeypatch.setattr("srrw.model.text_files.PIECE_BYTES", 4096)

    def peak(repeats):
        content, graphs = (head + edge * repeats + foot).encode(), []
        most = peak_bytes(lambda: graphs.append(read(content, weight="weight")))
        assert edges_of(graphs[0]) == {("a", "b"): 2 * repeats}
        return most

    assert peak(4000) * 1.5 > peak(32_000)


def test_a_line_has_a_limit():
    with pytest.raises(InputError, match="line 2: it is longer than the limit of 16 MB"):
        read(gzip.compress(b"a b\n" + b"a " * (9 << 20), 1))


def test_running_out_of_memory_gets_a_plain_message(srrw, monkeypatch):
    def exhausted(*arguments):
        raise MemoryError

    monkeypatch.setattr("srrw.model.graphs.reading.unpack", exhausted)
    result = srrw("graph", __file__)
    assert (result.code, "ran out of memory" in result.err) == (3, True)
