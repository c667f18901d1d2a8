"""Show that the joint-distribution test fails when a Jacobian or a proposal ratio is removed.

python -m benchmarks.mutations

Each fault is made in a temporary copy of the package, which then has to compile afresh.
"""

import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).parent.parent
LINEAR, BINARY = "linear, slope", "binary, slope"
# Name: the design tested, and the file, text and replacement that make the fault; then
# whether the effects are warped.
FAULTS = {
    "none (linear)": (LINEAR, "walker.py", "", ""),
    "none (binary)": (BINARY, "walker.py", "", ""),
    "no Jacobian of the correlations": (
        LINEAR,
        "coordinates.py",
        "total += (k - j) * math.log(sech)",
        "pass",
    ),
    "no proposal ratio": (LINEAR, "walker.py", " + state.log_ratio\n", "\n"),
    "no Jacobian of the effects' transport": (
        BINARY,
        "general_kernel.py",
        "total - 0.5 * logdet",
        "total",
    ),
    "no momentum in the Hamiltonian ratio": (
        BINARY,
        "general_kernel.py",
        "0.5 * momentum[i] * momentum[i]",
        "0.0",
    ),
    "none (warped)": (BINARY, "walker.py", "", "", True),
    "no Jacobian of the warp in a stretch": (
        BINARY,
        "general_kernel.py",
        "state.log_jacobian - state.new_jacobian",
        "0.0",
        True,
    ),
}


def largest_z(design, file, text, replacement, is_warped=False):
    with tempfile.TemporaryDirectory() as folder:
        for package in ("skmixed", "tests"):
            shutil.copytree(
                ROOT / package, Path(folder, package), ignore=shutil.ignore_patterns("__pycache__")
            )
        path = Path(folder, "skmixed/_models/mixed/engine/sampling", file)
        assert text in path.read_text(), f"{file} no longer holds {text!r}"
        path.write_text(path.read_text().replace(text, replacement))
        code = "from tests.models.mixed.joint_distribution import largest_z\n"
        code += f"print(largest_z({design!r}, 12_000, is_warped={is_warped}))"
        environment = os.environ | {"PYTHONPATH": folder, "NUMBA_CACHE_DIR": folder}
        return float(
            subprocess.check_output([sys.executable, "-c", code], cwd=folder, env=environment)
        )


if __name__ == "__main__":
    print("| fault | largest z (the test's limit is 4) |\n|---|---|")
    for name, fault in FAULTS.items():
        print(f"| {name} | {largest_z(*fault):.1f} |", flush=True)
