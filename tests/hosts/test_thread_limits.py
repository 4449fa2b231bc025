"""Every way to set the number of threads."""

import os

import pytest
from support.processes import affinity, linux, run, threaded

import householder as hh
from householder._compiled.threads import NO_QUOTA, cpu_quota


def test_threads_are_built_in():
    assert hh.config()["openmp"] == (os.environ.get("HOUSEHOLDER_OPENMP") != "0")


PIN = "process.cpu_affinity(process.cpu_affinity()[:1])"
COUNT_THREADS = """
    before = process.num_threads()
    hh.solve(rng.standard_normal((700, 700)), np.ones(700))
    print(hh.config()["threads"], 1 + process.num_threads() - before)
"""


@threaded
@pytest.mark.parametrize(
    "limit",
    [
        pytest.param(PIN, marks=affinity),
        "from householder._compiled import threads; threads.cpu_quota = lambda: 1;threads.govern()",
    ],
    ids=["affinity", "quota"],
)
def test_limit_holds_the_threads_down(limit):
    assert run(f"    {limit}{COUNT_THREADS}") == "1 1"


@threaded
@pytest.mark.parametrize("threads", ["1", "3"])
def test_omp_num_threads(threads):
    assert run(COUNT_THREADS, OMP_NUM_THREADS=threads) == f"{threads} {threads}"


@pytest.mark.sampled(5)
@threaded
@pytest.mark.parametrize("before", ["", "import threadpoolctl"])
@pytest.mark.parametrize("api", [None, "openmp", "blas"])
def test_threadpoolctl_limits_every_thread(api, before):
    script = f"""
        assert {bool(before)} == ("threadpoolctl" in sys.modules)
        import threadpoolctl
        def count():
            before = process.num_threads()
            hh.solve(rng.standard_normal((700, 700)), np.ones(700))
            print(hh.config()["threads"], 1 + process.num_threads() - before)
        with threadpoolctl.threadpool_limits(1, {api!r}):
            thread = threading.Thread(target=count)
            thread.start()
            thread.join()
        print(hh.config()["threads"], type(threadpoolctl.__loader__).__name__)
        with threadpoolctl.threadpool_limits(5, {api!r}):
            print(hh.config()["threads"])
    """
    assert run(script, before, OMP_NUM_THREADS="3").split() == [
        "1",
        "1",
        "3",
        "SourceFileLoader",
        "5",
    ]


@pytest.mark.sampled(3)
@affinity
@threaded
@pytest.mark.parametrize(
    ("environment", "threads"),
    [
        *(({"OMP_NUM_THREADS": junk}, "1") for junk in ["", "many", "0", "-3", "2.5", "9" * 5000]),
        ({"OMP_NUM_THREADS": " 4,2"}, "4"),
        ({"OMP_NUM_THREADS": "4", "OMP_THREAD_LIMIT": "3"}, "3"),
    ],
)
def test_only_a_valid_count_overrides_the_affinity(environment, threads):
    assert run("print(hh.config()['threads'])", PIN, **environment) == threads


@affinity
@threaded
@pytest.mark.parametrize("order", ["limit widen restore", "limit restore widen"])
def test_limit_lasts_until_it_is_restored_whatever_the_affinity(order):
    script = f"""
        import threadpoolctl
        cores, unlimited = process.cpu_affinity(), hh.config()["threads"]
        {PIN}
        for step in {order.split()}:
            if step == "limit":
                limit = threadpoolctl.threadpool_limits(1)
            elif step == "widen":
                process.cpu_affinity(cores)
            else:
                print(hh.config()["threads"])
                limit.restore_original_limits()
        print(hh.config()["threads"] == unlimited)
    """
    assert run(script).split() == ["1", "True"]


@linux
def test_binding_is_ignored():
    script = """
        hh.solve(rng.standard_normal((700, 700)), np.ones(700))
        tasks = map(int, os.listdir("/proc/self/task"))
        print(hh.config()["threads"], all(os.sched_getaffinity(task) == cores for task in tasks))
    """
    before = "cores = os.sched_getaffinity(0)"
    assert run(script, before, OMP_PROC_BIND="true") == run(script, before)
    assert run(script, before).endswith("True")


@pytest.mark.parametrize(
    ("files", "quota"),
    [
        ({}, NO_QUOTA),
        ({"sys/fs/cgroup/cpu.max": "max 100000"}, NO_QUOTA),
        ({"sys/fs/cgroup/cpu.max": "150000 100000"}, 2),
        (
            {
                "proc/self/cgroup": "0::/pod/job",
                "sys/fs/cgroup/pod/cpu.max": "50000 100000",
                "sys/fs/cgroup/pod/job/cpu.max": "max 100000",
            },
            1,
        ),
        (
            {
                "proc/self/cgroup": "5:memory:/job\n4:cpu,cpuacct:/job",
                "sys/fs/cgroup/cpu,cpuacct/job/cpu.cfs_quota_us": "300000",
                "sys/fs/cgroup/cpu,cpuacct/job/cpu.cfs_period_us": "100000",
                "sys/fs/cgroup/cpu/cpu.cfs_quota_us": "-1",
                "sys/fs/cgroup/cpu/cpu.cfs_period_us": "100000",
            },
            3,
        ),
    ],
)
def test_container_quota_is_read(files, quota, tmp_path):
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    assert cpu_quota(str(tmp_path)) == quota
