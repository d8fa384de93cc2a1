"""Run the benchmarks on the device that JAX finds, and write results.json, .md and .png."""

import argparse
import dataclasses
import importlib.metadata
import json
import os
import platform
import re
from pathlib import Path

import jax

from benchmarks.harness import Report, Target, Unavailable, in_fresh_process, run_suite
from benchmarks.presentation import as_markdown, plot

SUITES = [
    "first_calls",
    "first_solves",
    "families",
    "simulation",
    "small_pencils",
    "enumeration",
    "middle_sizes",
    "sparse_pca",
    "power_control",
    "portfolios",
    "backtest",
    "riskfolio",
    "fairness",
    "beamforming",
    "mimo",
    "holdings",
    "supports",
    "subsets",
    "orthogonal",
    "rayleigh",
    "certificates",
    "sweeps",
    "growth",
    "limits",
    "estimators",
    "waits",
    "fast_paths",
    "releases",
]
PACKAGES = (
    "ipbc_jax jax jaxlib numpy scipy scikit-learn abess cca-zoo clarabel cvxpy pymanopt "
    "PySCIPOpt skscope"
)


def machine() -> dict[str, object]:
    described = Path("/proc/cpuinfo").read_text() if Path("/proc/cpuinfo").exists() else ""
    model = re.search(r"model name\s*: (.*)", described)
    installed = {each.name: each.version for each in importlib.metadata.distributions()}
    return {
        "cpu": model[1] if model else platform.processor(),
        "cores": os.cpu_count(),
        "devices": [device.device_kind for device in jax.devices()],
        "system": f"{platform.system()} {platform.machine()}",
        "python": platform.python_version(),
        "versions": {name: installed.get(name) for name in PACKAGES.split()},
    }


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("suites", nargs="*", default=SUITES, help=f"any of {', '.join(SUITES)}")
    parser.add_argument("--quick", action="store_true", help="small sizes, to check the set-up")
    parser.add_argument("--float32", action="store_true", help="leave JAX's float64 off")
    parser.add_argument("--out", type=Path, default=Path("results"))
    options = parser.parse_args()
    if unknown := set(options.suites) - set(SUITES):
        parser.error(f"unknown suites {sorted(unknown)}; choose from {SUITES}")

    # Several processes share the device in turn, so none may claim all of its memory.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    report: Report = []
    skipped = {}
    for name in options.suites:
        try:
            part = in_fresh_process(run_suite, name, options.quick, x64=not options.float32)
        except (Unavailable, ModuleNotFoundError) as reason:
            skipped[name] = str(reason)
            print(f"Skipped {name}: {reason}", flush=True)
            continue
        print(as_markdown(part), flush=True)
        report += part

    results = {"machine": machine(), "quick": options.quick, "float32": options.float32}
    results["skipped"] = skipped
    targets = [each for each in report if isinstance(each, Target)]
    results["targets"] = [dataclasses.asdict(each) | {"met": bool(each.met)} for each in targets]
    results["rows"] = [dataclasses.asdict(each) for each in report if not isinstance(each, Target)]
    options.out.mkdir(parents=True, exist_ok=True)
    (options.out / "results.json").write_text(json.dumps(results, indent=1, default=float) + "\n")
    (options.out / "results.md").write_text(as_markdown(report))
    plot(report, options.out / "results.png")


if __name__ == "__main__":
    main()
