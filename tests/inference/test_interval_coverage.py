import re
import runpy

from tests.conftest import ROOT


def test_the_coverage_benchmark_runs(capsys):
    benchmark = runpy.run_path(str(ROOT / "benchmarks" / "interval_coverage.py"))
    benchmark["main"](["--quick"])
    text = capsys.readouterr().out
    assert text.count(": 0 fits did not converge") == len(benchmark["SCENARIOS"])
    shares = [float(share) for share in re.findall(r"relativities: make:model +([\d.]+)", text)]
    assert len(shares) == len(benchmark["SCENARIOS"]) and min(shares) > 80 and max(shares) < 99.5
