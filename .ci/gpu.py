"""Runs the layers' tests and the short benchmarks on a GPU, and prints a report to paste."""

import importlib.metadata
import subprocess
import sys
import tempfile
from pathlib import Path

_FIND = {
    "torch": "import torch; print(torch.cuda.get_device_name())",
    "tensorflow": "import tensorflow as tf; gpu = tf.config.list_physical_devices('GPU')[0]; "
    "print(tf.config.experimental.get_device_details(gpu).get('device_name', gpu.name))",
}
_TOPICS = "core", "diffusion", "fec", "hardware", "jscc", "nearfield", "nr", "ofdm", "receivers"
_TESTS = [f"tests/{name}" for name in (*_TOPICS, "shaping", "waveform", "contract/test_calls.py")]
_GROUPS = "small", "receiver", "decoder", "shaping", "passband"


def output_of(*command: str | Path) -> tuple[int, str]:
    """In a process of its own, since each takes the GPU's memory."""
    result = subprocess.run(command, stdout=subprocess.PIPE, text=True, check=False)
    return result.returncode, result.stdout.strip()


def main() -> int:
    """Fails if there is no GPU, or if a test or a benchmark fails."""
    framework = "tensorflow" if importlib.metadata.version("sionna")[0] == "1" else "torch"
    found = subprocess.run(
        [sys.executable, "-c", _FIND[framework]], capture_output=True, check=False
    )
    if found.returncode:
        sys.exit(f"There is no GPU, or this build of {framework} cannot use it.")
    options = "-m", "not slow", "--quiet", "--tb=line"
    tests = output_of(sys.executable, "-m", "pytest", *options, *_TESTS)
    with tempfile.TemporaryDirectory() as folder:
        command = Path(sys.executable).with_name("sionna-diffusion")
        speeds = output_of(command, "bench", *_GROUPS, "--output", folder)
    names = "sionna-diffusion", "sionna", "keras", framework
    versions = ", ".join(f"{name} {importlib.metadata.version(name)}" for name in names)
    print("```text", found.stdout.decode().strip(), versions, tests[1], speeds[1], "```", sep="\n")
    return tests[0] or speeds[0]


if __name__ == "__main__":
    sys.exit(main())
