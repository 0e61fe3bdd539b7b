import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[2]


def test_the_tutorial_can_be_followed(ddfc, server, tmp_path):
    shutil.copytree(ROOT / "examples/scenarios", tmp_path, dirs_exist_ok=True)
    page = (ROOT / "docs/tutorial.md").read_text(encoding="utf-8")
    script = re.search(r"```python\n(.*?)```", page, re.DOTALL)[1]
    Path("rig.py").write_text(script.replace("127.0.0.1:50051", server.address).replace("=2000", "=20"))
    briefly = {"run": ["--rounds", 50, "--target", server.address], "watch": ["--count", 1]}
    for line in re.findall(r"^(?:ddfc|python) .*", "".join(re.findall(r"```sh(.*?)```", page, re.S)), re.M):
        program, *words = shlex.split(line)
        if program == "python":
            subprocess.run([sys.executable, *words], check=True)
        else:
            ddfc(*words, *briefly.get(words[0], []), env={"DDFC_TARGET": server.address})
    assert Path("motor.ddfc").exists() and len(list(tmp_path.glob("ddfc-runs/*/report.html"))) == 2
