"""Workers that outlive edits to the user's code, and serve several users."""

import contextlib
import os
import py_compile
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import pytest

import srrw as api
from broker_config.local import free_port
from controller_policies.custom import resolve
from srrw.engines import executors
from srrw.errors import RunError
from srrw.model.scenario.code.user_code import import_user_code
from srrw.model.scenario.files import Source, load
from srrw.model.scenario.from_python import read_arguments
from srrw.studies.certification.certify import by_theory_alone
from srrw.studies.stress.runner import Runner
from srrw.studies.sweeps.sweep import Grid
from srrw.studies.tasks import Inputs, Parcel, Task, perform
from tests.support.processes import started
from tests.support.scenarios import write

POLICY = """
import importlib
{}
class Policy:
    def __init__(self, place): pass
    def decide(self, arrival):
        {}
        return FORK, 0
"""
MODULES = {
    "policy": {"mine.py": POLICY.format("FORK = {}", "")},
    "helper": {"mine.py": POLICY.format("from level import FORK", ""), "level.py": "FORK = {}"},
    "late helper": {
        "mine.py": POLICY.format("", "from level import FORK"),
        "level.py": "FORK = {}",
    },
    "helper by name": {
        "mine.py": POLICY.format("", "FORK = importlib.import_module('level').FORK"),
        "level.py": "FORK = {}",
    },
    "package": {
        "mine/__init__.py": POLICY.format("from .level import FORK", ""),
        "mine/level.py": "FORK = {}",
    },
}
TABLES = {"graph": {"generator": "cycle", "n": 4}, "traps": {}, "steps": 4}
TABLES |= {"corridor": {"low": 1, "high": 9, "budget": 0}}
FORKS = [0, 15]
"""In four steps from one token, if no visit forks and if every visit does."""


@pytest.fixture(autouse=True)
def _forget_modules():
    yield
    for name in ("mine", "mine.level", "level"):
        sys.modules.pop(name, None)


@pytest.fixture(scope="module")
def worker():
    with executors.local(1) as workers:
        workers.executor.submit(int).result()  # It starts before any test has changed the path.
        yield workers


def edit(fork, kind="helper", folder="a", **tables):
    """Every version has one size and one time, and the first leaves its bytecode behind."""
    for name, text in MODULES[kind].items():
        (path := Path(folder, name)).parent.mkdir(parents=True, exist_ok=True)
        is_first = not path.exists()
        path.write_text(text.replace("{}", str(fork)))
        os.utime(path, (1e9, 1e9))
        if is_first:
            py_compile.compile(path, invalidation_mode=py_compile.PycInvalidationMode.TIMESTAMP)
    return str(
        write(Path(folder, "s.toml"), **{"policy": {"name": "mine:Policy"}} | TABLES | tables)
    )


def swept(source, workers, runs=1, on_row=lambda done: None):
    grid = Grid(Source.read(source) if isinstance(source, str) else source, [], runs, emulate=False)
    return grid.run(None, contextlib.nullcontext(workers), threading.Event(), on_row)[1][0]


@pytest.mark.parametrize("kind", MODULES)
def test_a_sweep_runs_the_code_as_it_is_now(worker, kind):
    assert [swept(edit(fork, kind), worker)["forks"] for fork in (0, 1, 0)] == [*FORKS, 0]


@pytest.mark.parametrize("kind", ["policy", "late helper"])
def test_the_callers_own_process_sees_such_an_edit_too(kind):
    sys.path.insert(0, str(Path.cwd()))
    results = [api.simulate(edit(fork, kind, folder=".")) for fork in (0, 1)]
    assert [one.summary.forks for one in results] == FORKS


def test_damaged_bytecode_of_the_users_module_is_dropped():
    scenario = edit(1)
    for cached in Path("a/__pycache__").iterdir():
        cached.write_bytes(cached.read_bytes()[:30])
    assert api.simulate(scenario).summary.forks == FORKS[1]


def test_a_search_runs_the_code_as_it_is_now(worker):
    def verdict(fork):
        import_user_code(model := load(edit(fork, steps=40, tokens={"max_population": 20})))
        certificate = by_theory_alone(model).certificate
        runner = Runner(model, certificate, worker, threading.Event(), lambda doing, runs: None)
        return runner.of([()])[0].verdict

    assert [verdict(0), verdict(1)] == ["inconclusive", "violated"]


def test_a_handler_is_run_as_it_is_now(worker):
    def measured(value):
        Path("mine.py").write_text(f"def handle(call): call.record(v={value}); return b''")
        return swept(write(**TABLES, payload={"handler": "mine:handle"}), worker)["measured.v"]

    assert [measured(1), measured(2)] == [1, 2]


def test_a_class_of_the_program_gets_its_helper_as_it_is_now(worker):
    edit(0, folder=".")
    sys.path.insert(0, str(Path.cwd()))
    from_file = __import__("level")

    class Inline:
        def __init__(self, place):
            pass

        def decide(self, arrival):
            return from_file.FORK, 0

    def forks(fork):
        source = read_arguments(edit(fork, folder="."), {"policy": Inline}).source
        return swept(source, worker)["forks"]

    assert [forks(0), forks(1)] == FORKS


def test_new_processes_do_not_inherit_an_earlier_scenarios_folder():
    api.simulate(edit(0, folder="a"))
    inherited = []
    with executors.threads(1) as workers:
        swept(edit(1, folder="b"), workers._replace(room=lambda: inherited.extend(sys.path) or 1))
    assert str(Path("a").absolute()) not in inherited[: len(sys.path)]
    assert str(Path("b").absolute()) in inherited[: len(sys.path)]


def test_an_edit_during_a_sweep_stops_it_and_no_row_has_the_new_code(worker):
    one_by_one = worker._replace(room=lambda: 1)
    with pytest.raises(RunError, match="the module level on a worker is not what it was"):
        swept(edit(0), one_by_one, runs=3, on_row=lambda done: edit(1))
    (line,) = next(Path("runs").glob("*/rows.jsonl")).read_text().splitlines()
    assert '"forks":0,' in line


def sent(scenario, prepare, **inputs):
    """A task that looks as if it came from another process."""
    model = load(scenario)
    parcel = Parcel.of(model, Inputs.of(model)._replace(sender="elsewhere", **inputs))
    return Task(parcel, prepare, [None])


def fork_probability(model, meanwhile=lambda: None):
    def work(item):
        import_user_code(model)
        meanwhile()
        return resolve("mine:Policy")(None).decide(None)[0]

    return work


def test_two_users_with_one_module_name_take_turns_on_the_threads_of_a_worker():
    both = threading.Barrier(2, timeout=0.5)

    def wait_for_the_other():
        with contextlib.suppress(threading.BrokenBarrierError):
            both.wait()

    prepare = partial(fork_probability, meanwhile=wait_for_the_other)
    tasks = [sent(edit(fork, folder=f"user{fork}"), prepare) for fork in (0, 1)]
    with ThreadPoolExecutor(2) as threads:
        assert list(threads.map(perform, tasks)) == [[0], [1]]


def test_the_tasks_of_one_job_run_side_by_side():
    both = threading.Barrier(2, timeout=30)
    task = sent(edit(1), partial(fork_probability, meanwhile=both.wait))
    with ThreadPoolExecutor(2) as threads:
        assert list(threads.map(perform, [task, task])) == [[1], [1]]


def test_an_edit_that_is_undone_within_a_task_leaves_no_trace():
    def prepare(model):
        def work(item):
            if is_first := not Path("edited").exists():
                Path("edited").touch()
                edit(1)
            result = fork_probability(model)(item)
            if is_first:
                edit(0)
            return result

        return work

    assert perform(sent(edit(0), prepare)) == [0]


@pytest.mark.parametrize(
    ("change", "inputs", "problem"),
    [
        (lambda: Path("a/level.py").unlink(), {}, "cannot find the module level"),
        (lambda: Path("a/first").write_text("b"), {}, "the file first on a worker is not"),
        (lambda: None, {"version": "0.0"}, "Install the same version"),
    ],
)
def test_a_worker_with_other_files_refuses(change, inputs, problem):
    scenario = edit(0, tokens={"payload_file": "first"})
    Path("a/first").write_text("a")
    task = sent(scenario, fork_probability, **inputs)
    change()
    with pytest.raises(RunError, match=problem):
        perform(task)


@pytest.mark.system
def test_a_dask_cluster_follows_edits_and_keeps_two_users_apart(srrw):
    pytest.importorskip("distributed")
    address = f"tcp://127.0.0.1:{free_port()}"
    unseen = ("--no-dashboard", "--dashboard-address=127.0.0.1:0")
    quiet = {"stdout": None, "stderr": None}

    def forks(scenario, runs=2):
        return {row["forks"] for row in api.sweep(scenario, runs=runs, scheduler=address).rows}

    with (
        started("dask", "scheduler", "--host", address, *unseen, **quiet),
        started(
            *("dask", "worker", address, "--no-nanny", "--nthreads=3", "--host=127.0.0.1"),
            *unseen,
            **quiet,
        ),
    ):
        for kind in MODULES:
            assert [forks(edit(fork, kind, folder=kind)) for fork in (0, 1)] == [{0}, {15}]
        for fork, outcome in enumerate(["not_found", "fails_without_faults"]):
            scenario = edit(fork, steps=300, warmup=0, stress={"max_runs": 1, "kinds": ["trap"]})
            assert (
                srrw("stress", scenario, "--scheduler", address, "--json").json["outcome"]
                == outcome
            )
        with contextlib.ExitStack() as stack:
            users = [
                stack.enter_context(
                    started(
                        *("srrw", "sweep", edit(fork, folder=f"user{fork}"), "--runs=800"),
                        *("--scheduler", address, "--out", f"out{fork}"),
                    )
                )
                for fork in (0, 1)
            ]
            assert [one.wait(120) for one in users] == [0, 0]
    for fork, expected in enumerate(FORKS):
        assert Path(f"out{fork}/rows.jsonl").read_text().count(f'"forks":{expected},') == 800


def test_local_workers_end_though_a_result_is_half_sent_and_fix_no_start_method():
    code = """if True:
        import multiprocessing, os
        from srrw.engines import executors
        with executors.local(1) as workers:
            assert workers.executor.submit(abs, -1).result() == 1
            os.write(workers.executor._result_queue._writer.fileno(), b"\\0\\1\\0\\0half")
        multiprocessing.set_start_method("spawn")
    """
    subprocess.run([sys.executable, "-c", code], check=True, timeout=60)
