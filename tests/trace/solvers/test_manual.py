import re
from pathlib import Path

from fastmc.trace._scipy import stand_ins


def test_the_manual_lists_every_solver():
    page = (Path(__file__).parents[3] / "docs/guide/solvers.md").read_text(encoding="utf-8")
    table = page.split("## What is covered")[1].split("##")[0]
    listed = re.findall(r"`(\w+)`", " ".join(re.findall(r"^\|([^|]*)", table, re.M)))
    keys = [*stand_ins.common.STAND_INS, *stand_ins.sampled.RULES]
    assert sorted(listed) == sorted(key.split(".")[1] for key in keys)
