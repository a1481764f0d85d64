"""What an installation without the optional libraries still does, and what it says."""

import subprocess
import sys

import pytest

WITHOUT = """
import sys
sys.modules.update(dict.fromkeys(["antimony", "arviz", "blackjax", "distributed"]))
import pandas as pd, pytest
import jaxctmc as jc
from jaxctmc.cli import options

net = jc.models.birth_death()
net.save("net.xml")
assert float(jc.stationary(jc.load("net.xml"), "X")) == pytest.approx(20)
for call in (lambda: jc.load("J: => X; 1; X = 0"), lambda: net.save("net.ant")):
    with pytest.raises(jc.ModelError, match="pip install 'antimony.*use SBML"):
        call()
with pytest.raises(jc.ModelError, match=r'pip install "jaxctmc\\[bayes\\]"'):
    jc.posterior(net, pd.DataFrame({"time": [1], "X": [2]}), {"birth": "uniform(1, 3)"})
with pytest.raises(jc.ModelError, match=r'pip install "jaxctmc\\[dask\\]"'):
    options.running(scheduler="unused").__enter__()
"""


@pytest.mark.slow
def test_a_missing_library_is_named_with_its_command(tmp_path):
    subprocess.run([sys.executable, "-c", WITHOUT], cwd=tmp_path, check=True)
