import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]


@pytest.mark.long
def test_the_peers_agree_with_us():
    command = [sys.executable, ROOT / "scripts" / "benchmark.py", "--quick"]
    assert subprocess.check_output(command, text=True).endswith("The answers agree.\n")
