"""Run each target under atheris for a while. An input that breaks one is saved in `fuzz/findings/`."""

import argparse
import subprocess
import sys
import tempfile
from pathlib import Path

FINDINGS = Path(__file__).parent / "findings"
_PACKAGES = ["dsdn_agent", "dsdn_core", "dsdn_ops", "dsdn_router", "dsdn_sim", "dsdn_topology", "te_solver"]


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m fuzz", description=__doc__)
    parser.add_argument("targets", nargs="*", help="default: all")
    parser.add_argument("--seconds", type=int, default=60, help="for each target")
    parser.add_argument("--corpus", type=Path, help="a folder in which to keep inputs between runs")
    parser.add_argument("--worker", action="store_true", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.worker:
        _fuzz(options.targets[0], options.seconds, options.corpus)

    from fuzz.targets import TARGETS

    if unknown := set(options.targets) - TARGETS.keys():
        parser.error(f"there is no target {min(unknown)!r}; there are {', '.join(TARGETS)}")
    with tempfile.TemporaryDirectory() as scratch:
        corpus = options.corpus or Path(scratch)
        passed = [_supervise(name, options.seconds, corpus) for name in options.targets or TARGETS]
    sys.exit(0 if all(passed) else 1)


def _supervise(name: str, seconds: int, corpus: Path) -> bool:
    """libFuzzer never returns, so each target has a process of its own."""
    command = [sys.executable, "-m", "fuzz", name, "--worker", f"--seconds={seconds}", f"--corpus={corpus}"]
    result = subprocess.run(command, capture_output=True, text=True, errors="replace", check=False)
    lines = result.stderr.splitlines()
    if result.returncode:
        print(f"{name}: FAILED", result.stdout[-3000:], *lines[-8:], sep="\n", flush=True)
    else:
        print(f"{name}: {lines[-1]}", flush=True)
    return result.returncode == 0


def _fuzz(name: str, seconds: int, corpus: Path) -> None:
    import atheris  # type: ignore[import-untyped]

    with atheris.instrument_imports(include=_PACKAGES, enable_loader_override=False):
        from fuzz.targets import TARGETS

        target = TARGETS[name]()

    inputs = corpus / name
    inputs.mkdir(parents=True, exist_ok=True)
    for number, seed in enumerate(target.seeds):
        (inputs / f"seed-{number}").write_bytes(seed)
    FINDINGS.mkdir(exist_ok=True)
    flags = [f"-max_total_time={seconds}", "-max_len=4096", f"-artifact_prefix={FINDINGS}/{name}-"]
    atheris.Setup([sys.argv[0], *flags, "-timeout=30", str(inputs)], target.run)
    atheris.Fuzz()


if __name__ == "__main__":
    main()
