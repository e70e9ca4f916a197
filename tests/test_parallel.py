"""The same numbers serially, in two processes, and on a Dask cluster that loses a worker."""

import functools
import os
import subprocess
import sys
from pathlib import Path

import cloudpickle
import joblib
import pytest
from distributed import Client, LocalCluster, WorkerPlugin

from bayesdebias.orthogonal.panel.preliminary import LINKS
from bayesdebias.twostage.second.families import FAMILIES
from tests.cases import cases, names
from tests.results.compare import assert_same_result

repeated = pytest.mark.parametrize("name", names(lambda case: case.parallel))


def fit(name, **options):
    case = cases()[name]
    return case.fit(**case.parallel, **options)


serial = functools.cache(fit)


@pytest.fixture(scope="module")
def client(tmp_path_factory):
    with (
        LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",
            local_directory=str(tmp_path_factory.mktemp("dask")),
            silence_logs=50,
        ) as cluster,
        Client(cluster) as client,
    ):
        yield client


class Watch(WorkerPlugin):
    """Logs each job that starts, and can end one worker abruptly as its second job starts."""

    name = "watch"

    def __init__(self, folder, kill):
        self.folder, self.kill, self.started = Path(folder), kill, 0

    def transition(self, key, start, finish, **details):
        if finish != "executing":
            return
        self.started += 1
        (self.folder / f"job-{os.getpid()}-{self.started}").touch()
        if self.kill and self.started == 2:
            try:
                (self.folder / "killed").touch(exist_ok=False)
            except FileExistsError:
                return
            os._exit(1)


def on_cluster(client, name, folder, kill=False):
    client.wait_for_workers(2, timeout=120)
    client.register_plugin(Watch(folder, kill))
    with joblib.parallel_config(backend="dask"):
        result = fit(name)
    assert len(list(folder.glob("job-*"))) > 1
    return result


@repeated
def test_two_processes(name):
    assert_same_result(fit(name, n_jobs=2), serial(name))


@repeated
def test_dask(client, name, tmp_path):
    assert_same_result(on_cluster(client, name, tmp_path), serial(name))


@pytest.mark.parametrize("name", ["team_production", "plmm"])
def test_dask_with_a_worker_killed_part_way(client, name, tmp_path):
    result = on_cluster(client, name, tmp_path, kill=True)
    assert (tmp_path / "killed").exists()
    assert_same_result(result, serial(name))


def test_a_fresh_compilation_and_a_cached_one_agree(tmp_path):
    script = "from tests.test_parallel import fit; print(fit('afd').cov.to_numpy().tolist())"
    options = {
        "cwd": Path(__file__).parents[1],
        "env": os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)},
    }
    fresh = subprocess.check_output([sys.executable, "-c", script], **options)
    assert list(tmp_path.rglob("*.nbc"))
    assert fresh == subprocess.check_output([sys.executable, "-c", script], **options)


def test_families_and_links_are_still_recognised_in_a_worker():
    for family in FAMILIES.values():
        assert cloudpickle.loads(cloudpickle.dumps(family)) is family
    for link in LINKS.values():
        assert cloudpickle.loads(cloudpickle.dumps(link)) == link
