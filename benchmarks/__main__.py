"""Run `python -m benchmarks [name ...]` on a quiet machine. Each runs in a process of its own.

With no name, it runs those that the README quotes.
"""

import pkgutil
import platform
import subprocess
import sys
from importlib.metadata import version
from pathlib import Path

HEADLINES = ["volatility", "finite_models", "mixing", "segments_real"]

modules = pkgutil.iter_modules([str(Path(__file__).parent)])
known = [module.name for module in modules if module.name not in ("__main__", "common", "costs")]
if unknown := set(sys.argv[1:]) - set(known):
    sys.exit(f"No benchmark {unknown.pop()}. Choose from {', '.join(known)}.")

print(f"Python {platform.python_version()}, JAX {version('jax')}", flush=True)
failed = False
for name in sys.argv[1:] or HEADLINES:
    print(f"\n{name}", flush=True)
    failed |= subprocess.run([sys.executable, "-m", f"benchmarks.{name}"]).returncode != 0
sys.exit(failed)
