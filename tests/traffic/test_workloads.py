import pytest

from switchd import InputError, generate, read_trace
from switchd.core.guarantee import InputClass
from switchd.traffic.workloads import WORKLOADS
from tests.support import run_switchd


@pytest.mark.parametrize("name", WORKLOADS)
def test_a_workload_is_seeded_and_has_the_load_asked_for(name):
    trace = generate(name, load=2, slots=20_000, seed=1)
    assert len(trace) == pytest.approx(40_000, rel=0.15)
    assert (
        generate(name, slots=99, seed=1)
        == generate(name, slots=99, seed=1)
        != generate(name, slots=99)
    )
    assert name in run_switchd("generate", "--help").stdout


@pytest.mark.parametrize(
    ("spec", "kind"),
    [
        ("s-bounded:s=3", InputClass(bounded=3)),
        ("s-uniform:s=5", InputClass(uniform=5)),
        ("agreeable", InputClass(agreeable=True)),
        ("k-weight:k=4", InputClass(weights=4)),
    ],
)
def test_a_restricted_workload_is_in_its_class(spec, kind):
    assert kind.includes(generate(spec).input_class())
    assert not kind.includes(generate("poisson").input_class())


@pytest.mark.parametrize("spec", ["poison", "poisson:weights=x", "bursty:duty=0", "s-bounded:s=0"])
def test_a_bad_workload_is_refused(spec):
    with pytest.raises(InputError, match="workload"):
        generate(spec)


@pytest.mark.parametrize("name", ["t.csv", "t.tsv", "t.jsonl.gz"])
def test_a_written_trace_reads_back_and_is_not_overwritten(name, tmp_path):
    command = ["generate", "mix", "--seed", 4, "--slots", 50, "-o", tmp_path / name]
    assert [run_switchd(*command, *more).returncode for more in ([], [], ["--overwrite"])] == [
        0,
        2,
        0,
    ]
    assert list(read_trace(tmp_path / name)) == list(generate("mix", slots=50, seed=4))
