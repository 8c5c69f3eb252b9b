"""The program in docs/learn/tutorial.md, as it is printed. It needs torch."""

import re
import subprocess
import sys
from pathlib import Path


def test_the_tutorial_trains_its_model(tmp_path):
    page = (Path(__file__).parents[2] / "docs/learn/tutorial.md").read_text()
    program = "".join(re.findall(r"^```python\n(.*?)^```$", page, re.DOTALL | re.MULTILINE))
    done = subprocess.run([sys.executable, "-c", program], cwd=tmp_path, capture_output=True)
    assert done.returncode == 0, done.stderr.decode()
    print(done.stdout.decode(), done.stderr.decode())
    assert int(re.fullmatch(rb"accuracy (\d+)%\n", done.stdout)[1]) >= 87
